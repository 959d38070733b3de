# From the top of the checkout: docker build -f docker/Dockerfile -t fdal .
FROM debian:13

# Nothing lives in the home folder, which Apptainer replaces with the user's own.
RUN apt-get update -q \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends git make sudo \
    && useradd --create-home --shell /bin/bash fdal \
    && install -d -o fdal -g fdal /opt/fdal /opt/fdal/source /opt/fdal/source/scripts /data \
    && echo 'fdal ALL=(root) NOPASSWD: ALL' >/etc/sudoers.d/fdal
USER fdal
ENV FDAL_ENV=/opt/fdal/env OMP_NUM_THREADS=1
WORKDIR /opt/fdal/source

# The long step has a layer of its own, which outlasts changes to the solver.
COPY --chown=fdal:fdal setup.cfg ./
COPY --chown=fdal:fdal scripts/install.sh scripts/
RUN PIP_NO_CACHE_DIR=1 scripts/install.sh

# Only the installer needs sudo.
USER root
RUN rm -rf /etc/sudoers.d/fdal /var/lib/apt/lists/*
USER fdal

ENV PATH=/opt/fdal/env/bin:$PATH
COPY --chown=fdal:fdal . ./
RUN pip install --no-cache-dir --no-build-isolation . && rm -rf build fdal.egg-info

WORKDIR /data
# The kernels of this check would serve only the processor that builds the image, so they do not stay in it.
RUN export XDG_CACHE_HOME=/tmp/kernels FIREDRAKE_CACHE_DIR=/tmp/kernels PYOP2_CACHE_DIR=/tmp/kernels/pyop2 \
        FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/tmp/kernels/tsfc \
    && fdal solve --example 1 --refine 1 --output check && rm -r check /tmp/kernels
CMD ["fdal", "--help"]
