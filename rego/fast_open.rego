# Make Fast Open fall back to an ordinary handshake. The server ignores data in
# a SYN with no cookie, and the client sends it again, so it arrives once.
# Dropping the SYN would cost the client a timeout.
# Settings: fast_open in data.yaml.
package aggfw.option

import data.lib.networks

strip contains "no Fast Open on this network" if {
	input.option.name == "fast_open"
	networks.cover(data.fast_open)
}
