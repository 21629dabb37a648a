# From the checkout: docker build --file deploy/Dockerfile --tag fleetfuse .
FROM python:3.11-slim

# The filter is compiled here, for every CPU with AVX2. For ARM, pass --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    FLEETFUSE_CACHE_DIR=/opt/fleetfuse \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1

RUN --mount=type=bind,target=/source,rw \
    pip install --no-cache-dir --constraint /source/constraints.txt "/source[aws,dask,msk,osm,ros]" \
    && python -c "from fleetfuse.streams.service.run import compile_all; compile_all(smoother=True)" \
    && chmod -R a+rX /opt/fleetfuse \
    && useradd --uid 10001 --create-home fleetfuse \
    && install --directory --owner fleetfuse /store

USER 10001
WORKDIR /home/fleetfuse
ENTRYPOINT ["fleetfuse"]
CMD ["run"]
