# Drop a handshake with a tiny MSS, which makes the other end send floods of tiny
# segments. The floor itself passes: 536 is TCP's default, and hosts do announce
# it, over IPv6 too when a translator is on the path.
# Settings: mss_floor in data.yaml.
package aggfw.option

import data.lib.networks

drop contains "the MSS is below the floor" if {
	input.option.name == "mss"
	_below_floor
	networks.cover(data.mss_floor)
}

_below_floor if {
	input.ip_version == 4
	input.option.value < data.mss_floor.ipv4
}

_below_floor if {
	input.ip_version == 6
	input.option.value < data.mss_floor.ipv6
}
