# From the project's root: docker build -f conf/deploy/Dockerfile -t layby .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /src
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY benches benches
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /var/lib/layby
COPY --from=build /src/target/release/layby /usr/local/bin/layby
USER 10001:10001
# In a container, a connection from loopback may be a sidecar's, on behalf of anyone.
ENV LAYBY_LISTEN=0.0.0.0:5000 LAYBY_DATA_DIR=/var/lib/layby LAYBY_TRUST_LOOPBACK=false
VOLUME /var/lib/layby
EXPOSE 5000
HEALTHCHECK --interval=10s --start-period=60s CMD ["layby", "health"]
ENTRYPOINT ["layby"]
CMD ["serve"]
