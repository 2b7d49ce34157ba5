from torch_oem.cli import main

main()
