from benchmarks.problems.runner import main

main()
