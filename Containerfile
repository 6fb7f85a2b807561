# docker build -f Containerfile -t awl-milter .
# podman build --format docker -t awl-milter .      (podman's own format has no health check)

# The two C extensions that have no wheel come from Debian, so the build needs no compiler.
FROM docker.io/library/debian:13-slim AS base
RUN apt-get update -qq \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    ca-certificates python3 python3-bsddb3 python3-milter \
 && apt-get clean && rm -rf /var/lib/apt/lists/*

FROM base AS build
RUN apt-get update -qq \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends python3-venv \
 && python3 -m venv --system-site-packages /opt/awl-milter
COPY . /source
RUN /opt/awl-milter/bin/pip install -q --no-cache-dir "/source[postgresql,mysql,redis,dkim,compressed,http]" \
 && /opt/awl-milter/bin/pip uninstall -q -y pip \
 && install -m 755 /source/conf/container/awl-milter-health /opt/awl-milter/bin/ \
 && install -D -m 644 /source/conf/container/awl-milter.ini /etc/awl-milter/awl-milter.ini

FROM base
COPY --from=build /opt/awl-milter /opt/awl-milter
COPY --from=build /etc/awl-milter /etc/awl-milter
RUN groupadd --gid 8895 awl-milter \
 && useradd --uid 8895 --gid 8895 --home-dir /var/lib/awl-milter --shell /usr/sbin/nologin awl-milter \
 && install -d -m 750 -o 8895 -g 8895 /var/lib/awl-milter
ENV PATH=/opt/awl-milter/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 STATE_DIRECTORY=/var/lib/awl-milter
USER 8895:8895
# Python puts temporary files in the working folder where /tmp is read-only.
WORKDIR /var/lib/awl-milter
VOLUME /var/lib/awl-milter
EXPOSE 8894 8895 8896
HEALTHCHECK --interval=30s --timeout=10s --start-period=15s CMD ["awl-milter-health"]
ENTRYPOINT ["awl-milter"]
CMD ["serve"]
