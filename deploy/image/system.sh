#!/bin/sh
# Adds what every image needs beside Python's packages: two libraries, and /data.
set -eu
apt-get update
apt-get install -y --no-install-recommends libexpat1 libgomp1
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
install -d -o 10001 -g 0 -m 1777 /data
