#!/bin/sh
# As root on each host: tunnel.sh RANK PRIVATE_KEY_FILE PEERS_FILE
# PEERS_FILE is the same everywhere, with a line per host: its rank, its public address and its public key.
# Rank R becomes 10.99.0.(R + 1) on the interface dtrainR. `ip link delete dtrainR` takes the tunnel down.
set -eu
rank=$1 key=$2 peers=$3 interface=dtrain$1

ip link add "$interface" type wireguard 2>/dev/null || wireguard-go "$interface"
wg set "$interface" listen-port 51820 private-key "$key"
tr -d '\r\357\273\277' <"$peers" | while read -r peer address public || [ -n "$peer" ]; do
    if [ -n "$peer" ] && [ "$peer" != "$rank" ]; then
        wg set "$interface" peer "$public" endpoint "$address:51820" \
            allowed-ips "10.99.0.$((peer + 1))/32" persistent-keepalive 25
    fi
done
ip address add "10.99.0.$((rank + 1))/24" dev "$interface"
ip link set "$interface" up

# Rank 0's store listens on every interface, so only the tunnel and this host may reach it or gloo.
nft -f - <<RULES
table inet dtrain {
    chain input {
        type filter hook input priority 0
        iifname != { "$interface", "lo" } tcp dport 29500 drop
        iifname != { "$interface", "lo" } ip daddr 10.99.0.0/24 drop
    }
}
RULES
