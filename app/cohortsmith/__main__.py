from cohortsmith.cli import main

main()
