# Make Multipath TCP fall back to plain TCP. Dropping its SYNs would delay the
# connection, and make the client give up MPTCP everywhere for a time. Stripping
# after the handshake would get the connection reset.
# Settings: mptcp in data.yaml.
package aggfw.option

import data.lib.networks

strip contains "no Multipath TCP on this network" if {
	input.option.name == "mptcp"
	input.phase != "ack"
	networks.cover(data.mptcp)
}
