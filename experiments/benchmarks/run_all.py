"""Every comparison with the peers. Run it on an idle machine, with the folder of the real records if you have it."""

import sys

import cycles
import estimation
import options
import reading
import startup

if __name__ == "__main__":
    cycles.main()
    options.main()
    estimation.main(*sys.argv[1:])
    startup.main()
    reading.main()
