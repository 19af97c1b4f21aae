from fedsparse.cli.main import main

main()
