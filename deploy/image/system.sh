#!/bin/sh
# Adds what every image needs beside Python's packages: two libraries, its user, and /data.
set -eu
apt-get update
apt-get install -y --no-install-recommends libexpat1 libgomp1
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
useradd --create-home --uid 10001 rhopnn
install -d -o rhopnn -g 0 -m 1777 /data
