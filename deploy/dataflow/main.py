"""What the Flex Template's launcher runs: `stagewatch run`, from the template's parameters and Dataflow's options."""

import argparse
import sys

from stagewatch.pipeline.cli import main

if __name__ == "__main__":
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--plant", required=True)
    parser.add_argument("--model", required=True)
    own, beam_options = parser.parse_known_args()
    defaults = ["--runner=DataflowRunner", "--kafka_jars=/opt/beam/jars"]
    sys.argv[1:] = ["run", own.plant, "--model", own.model, "--", *defaults, *beam_options]
    main()
