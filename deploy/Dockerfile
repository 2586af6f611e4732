# From the repository's root: docker build -f deploy/Dockerfile -t allocator .
# The full image has a C compiler. The slim one, with the same Python, runs the result.
FROM python:3.12 AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md hatch_build.py ./
COPY allocator allocator
COPY adapters adapters
RUN python -m venv /opt/allocator \
    && ALLOCATOR_COMPILE=always /opt/allocator/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home allocator \
    && install -d -o allocator -m 0700 /var/lib/allocator
COPY --from=build /opt/allocator /opt/allocator
ENV PATH=/opt/allocator/bin:$PATH \
    ALLOCATOR_HTTP_LISTEN=0.0.0.0:8464 \
    ALLOCATOR_STATE_DIRECTORY=/var/lib/allocator
USER 10001
VOLUME /var/lib/allocator
EXPOSE 8464
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8464/-/healthy')"]
ENTRYPOINT ["allocator"]
CMD ["serve", "/etc/allocator/allocator.toml"]
