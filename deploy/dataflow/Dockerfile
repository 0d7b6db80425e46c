# One image that is both the Flex Template's launcher and the Python workers. ./launch builds it.
# LAUNCHER is Google's python311-template-launcher-base image, by the full name that Dataflow's documentation gives.
ARG LAUNCHER
FROM ${LAUNCHER} AS launcher

FROM maven:3.9-eclipse-temurin-17 AS jars
COPY deploy /deploy
RUN cp -r "$(STAGEWATCH_JARS=/cache /deploy/fetch-jars /deploy/dataflow/pom.xml)" /jars

# Its entry point, Beam's worker, stays: Dataflow starts the launcher by its path.
FROM apache/beam_python3.11_sdk:2.77.0
RUN apt-get update \
    && apt-get install --yes --no-install-recommends default-jdk-headless \
    && rm -rf /var/lib/apt/lists/*
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
COPY --from=jars /jars /opt/beam/jars
COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[gcp]' \
    && python -m stagewatch.pipeline.jobs.precompile \
    && install -D /src/deploy/dataflow/main.py /template/main.py \
    && rm -rf /src
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/template/main.py
