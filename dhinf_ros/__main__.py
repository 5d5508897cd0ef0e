from dhinf_ros._cli.main import main

main()
