#!/bin/sh
# usage: demo/run.sh OUT
# From wiring to control on a simulated heater board, with the commands that a real one takes.
set -eu
here=$(dirname "$0")
network=$here/heaters.yaml
# These nodes command real topics, so they must meet no real driver.
export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST ROS_DOMAIN_ID="${DEMO_DOMAIN:-97}"
unset ROS_STATIC_PEERS ROS_DISCOVERY_SERVER

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}

await() {
    while :; do
        status=$(dhinf status "$network" --json)
        case $status in
        *'"phase": "safe"'*) dhinf status "$network" && exit 1 ;;
        *"$1"*"$1"*) return ;;
        esac
        kill -0 "$nodes"
        sleep 2
    done
}

python "$here/board.py" >/dev/null &
board=$!
echo "\$ dhinf up $network --out $1"
dhinf up "$network" --out "$1" --use-sim-time --params-file "$here/patience.yaml" &
nodes=$!
trap 'kill "$nodes"; wait "$nodes"; kill "$board"' EXIT
trap 'exit 1' INT TERM

await '"phase": "waiting"'
show dhinf enable "$network"
await '"phase": "controlling"'
show dhinf set "$network" left/temperature=45 right/temperature=40
sleep 6
show dhinf status "$network"
show dhinf stop "$network"
