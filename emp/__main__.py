import sys

from emp.cli import main

if __name__ == "__main__":
    sys.exit(main())
