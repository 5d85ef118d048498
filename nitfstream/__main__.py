from nitfstream.cli import main

main()
