# Let ends that know the Aggregated Option talk to ends that do not. The rules
# choose in the SYN, and aggfw translates the answer back.
# Settings: translate in data.yaml.
package aggfw.option

import data.lib.networks

expand contains "the server does not know the Aggregated Option" if {
	input.option.form == "bit"
	input.phase == "syn"

	# The other bits have parameters that come later, and so no plain form.
	input.option.name in {"sack_permitted", "fast_open", "mptcp", "edo", "ack_rate_request"}
	networks.have(data.translate.expand_to, input.server.ip)
}

aggregate contains "the server knows the Aggregated Option" if {
	input.option.form == "plain"
	input.phase == "syn"
	_fits_a_bit
	networks.have(data.translate.aggregate_to, input.server.ip)
}

_fits_a_bit if input.option.name == "sack_permitted"

# A request for a cookie, but not a cookie.
_fits_a_bit if {
	input.option.kind == 34
	input.option.data == ""
}

# A first subflow of version 1, but not a join.
_fits_a_bit if {
	input.option.name == "mptcp"
	input.option.data == "0101"
}
