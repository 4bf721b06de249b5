# Inputs for tests. A test brings its own settings and looks only for its own
# policy's reasons, so it passes whatever data.yaml and other files say.
package given_test

# A SYN from 192.0.2.10 to port 443 of 198.51.100.20, with some changes.
segment(changes) := object.union(
	{
		"phase": "syn",
		"from": "client",
		"client": {"ip": "192.0.2.10", "port": 40000, "iface": "lan"},
		"server": {"ip": "198.51.100.20", "port": 443, "iface": "wan"},
		"ip_version": 4,
		"payload_length": 0,
		"path_mss": 1460,
		"options": [],
		"negotiation": {"offered": [], "agreed": []},
		"anomalies": [],
	},
	changes,
)

# That SYN, asked about one option, which is plain unless it says otherwise.
option(fields, changes) := object.union(
	segment({"options": [fields.name], "option": object.union({"form": "plain"}, fields)}),
	changes,
)

synack := {"phase": "synack", "from": "server"}

later := {"phase": "ack"}

ipv6 := {"ip_version": 6, "client": {"ip": "2001:db8:1::10"}, "server": {"ip": "2001:db8:2::20"}}

# The client is outside the networks below.
elsewhere := {"client": {"ip": "203.0.113.9"}}

clients := ["192.0.2.0/24", "2001:db8:1::/64"]

servers := ["198.51.100.0/24", "2001:db8:2::/64"]
