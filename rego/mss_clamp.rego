# Lower the MSS of SYN and SYN-ACK alike. aggfw never raises one, and of several
# limits it takes the lowest. Settings: mss_clamp in data.yaml.
package aggfw.option

import data.lib.networks

rewrite contains {"value": input.path_mss, "reason": "the MSS must fit the path"} if {
	input.option.name == "mss"
	data.mss_clamp.to_path == true
}

rewrite contains {"value": limit.mss, "reason": $"the MSS limit of {name}"} if {
	input.option.name == "mss"
	some name, limit in data.mss_clamp.limits
	networks.cover(limit)
}
