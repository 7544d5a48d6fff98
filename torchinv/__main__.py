from torchinv.cli import main

main()
