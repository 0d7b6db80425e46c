# Two images, built from the root of the checkout:
#   docker build -f deploy/flink/Dockerfile --target worker -t stagewatch-worker .
#   docker build -f deploy/flink/Dockerfile --target flink -t stagewatch-flink .

FROM maven:3.9-eclipse-temurin-17 AS jars
COPY deploy /deploy
RUN cp -r "$(STAGEWATCH_JARS=/cache /deploy/fetch-jars /deploy/flink/pom.xml)" /jars

# Runs the Python steps, beside each task manager.
FROM apache/beam_python3.11_sdk:2.77.0 AS worker
COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && python -m stagewatch.pipeline.jobs.precompile \
    && rm -rf /src

# Flink, with Beam's runner and KafkaIO. It also builds the job, and so has the very Python of the workers.
FROM worker AS flink
RUN apt-get update \
    && apt-get install --yes --no-install-recommends default-jdk-headless gettext-base \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --system --gid 9999 flink \
    && useradd --system --uid 9999 --gid flink --home-dir /opt/flink flink
COPY --from=flink:2.1.3-java17 --chown=flink:flink /opt/flink /opt/flink
COPY --from=flink:2.1.3-java17 /docker-entrypoint.sh /docker-entrypoint.sh
COPY --from=jars /jars /opt/beam/jars
# Flink brings its own jars and its own logging.
RUN find /opt/beam/jars -name '*.jar' ! -name 'flink-*' ! -name 'slf4j-*' -exec ln -s {} /opt/flink/lib/ \;
ENV FLINK_HOME=/opt/flink PATH=/opt/flink/bin:$PATH DISABLE_JEMALLOC=true
USER flink
WORKDIR /opt/flink
ENTRYPOINT ["/docker-entrypoint.sh"]
