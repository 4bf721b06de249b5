# Show forged_addresses.rego the first segments of each connection, for kinds
# that are not in aggfw's inspect_kinds. Listing them there is better: it covers
# every segment, and queues only those that carry one.
package aggfw.segment

import data.lib.networks

watch contains "a forged client address may follow" if {
	input.phase == "syn"
	data.forged_addresses.watch == true
	networks.have(data.forged_addresses.servers, input.server.ip)
	not _from_trusted_proxy
}

_from_trusted_proxy if networks.have(data.forged_addresses.trusted, input.client.ip)
