FROM python:3.11-slim-bookworm AS build
WORKDIR /src
RUN python -m venv /opt/venv
COPY requirements/run.txt ./
RUN /opt/venv/bin/pip install --no-cache-dir -r run.txt
COPY pyproject.toml README.md LICENSE ./
COPY app ./app
COPY propensity ./propensity
COPY client ./client
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home propensity && install -d -o propensity -g propensity /data
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH PROPENSITY_HOST=0.0.0.0 PROPENSITY_DATA_DIR=/data
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(p) if (p := os.environ.get('PROPENSITY_PORT', '')).isdigit() else 8000, timeout=4); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["propensity", "serve"]
