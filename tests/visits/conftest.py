from tests.support.server import ROOT

# These trials are not ours to distribute, so they are tested only where they lie beside us.
collect_ignore = [] if (ROOT.parent / "shared" / "data").is_dir() else ["test_real_trials.py"]
