# Turn timestamps off, as audits ask because they can tell a host's uptime.
# Settings: timestamps in data.yaml.
#
# It has a price. A Linux server that answers with SYN cookies, as it does under
# a flood, keeps the window scale, SACK and ECN in the timestamp. Without one,
# those connections lose all three, and their window stays under 64 KiB. Every
# connection also loses its guard against wrapped sequence numbers (RFC 7323).
package aggfw.option

import data.lib.networks

# Only the SYN will do: a server that has seen the offer relies on the option.
strip contains "no timestamps on this network" if {
	input.option.name == "timestamps"
	input.phase == "syn"
	networks.cover(data.timestamps)
}
