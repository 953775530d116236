"""Speed, measured beside the rivals. Run a module from the top of the checkout: python -m benchmarks.recourse"""
