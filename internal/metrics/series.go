package metrics

import "slices"

// series is one metric. Its name and labels are a promise.
type series struct {
	name, help, kind string
	labels           []string
}

func gauge(name, help string, labels ...string) *series {
	return &series{"pccd_" + name, help, "gauge", labels}
}

func counter(name, help string, labels ...string) *series {
	return &series{"pccd_" + name + "_total", help, "counter", labels}
}

var (
	buildInfo     = gauge("build_info", "Always 1; the label holds the version.", "version")
	reloadOK      = gauge("config_last_reload_successful", "0 if the latest reload was refused.")
	storeWritable = gauge("store_writable", "0 while state cannot be written.")
	logDropped    = counter("log_dropped_lines", "Log lines lost to a slow reader.")
	drains        = gauge("drains", "Drains that an operator has set.")
	tableUsed     = gauge("table_used", "Entries in a bounded table.", "layer", "table")
	tableLimit    = gauge("table_limit", "Most entries that a table takes.", "layer", "table")
	problems      = gauge("dataplane_problems", "Standing faults, which \"pccd show dataplane\" lists.")
	events        = counter("dataplane_events", "Drops, ICMP errors and repairs, by name.", "event")

	pceUp           = gauge("pce_up", "1 while the PCEP session is up.", "pce", "address")
	pceSynchronized = gauge("pce_synchronized", "1 once the PCE has been told of every LSP.", "pce", "address")
	pceSessions     = counter("pce_sessions", "PCEP sessions that came up.", "pce", "address")
	pceMessages     = counter("pce_messages", "PCEP messages.", "pce", "address", "direction", "type")
	pceRefused      = counter("pce_refused_requests", "Requests of the PCE that were refused.", "pce", "address")
	pceDelegated    = gauge("pce_delegated_lsps", "LSPs that the PCE controls.", "pce", "address")
	pceUnanswered   = gauge("pce_unanswered_requests", "Path requests that await a reply.", "pce", "address")

	bgpUp       = gauge("bgp_up", "1 while the BGP session is established.", "neighbor")
	bgpSessions = counter("bgp_sessions", "BGP sessions that came up.", "neighbor")
	bgpMessages = counter("bgp_messages", "BGP messages.", "neighbor", "direction")
	bgpRefused  = counter("bgp_refused_routes", "Advertisements that were refused.", "neighbor")
	bgpRoutes   = gauge("bgp_routes", "Routes held.", "neighbor", "family")
	bgpStale    = gauge("bgp_stale_routes", "Routes held from an earlier session.", "neighbor", "family")

	policies = gauge("policies", "Policies in each state.", "state")
	lists    = gauge("segment_lists", "Segment lists and constituents in each state.", "state")

	policiesDown = gauge("policies_down", "Policies that do not forward, by the root cause of their best path.", "reason")
	listsDown    = gauge("segment_lists_down", "Segment lists and constituents that are down, by reason.", "reason")

	policyLabels  = []string{"color", "endpoint"}
	policyUp      = gauge("policy_up", "1 while the policy forwards.", policyLabels...)
	policySteered = gauge("policy_steered_prefixes", "Prefixes steered into the policy.", policyLabels...)
	policyPackets = counter("policy_packets", "Packets that entered the policy.", policyLabels...)
	policyBytes   = counter("policy_bytes", "Bytes that entered the policy, before encapsulation.", policyLabels...)
	classLabels   = slices.Concat(policyLabels, []string{"class"})
	classPackets  = counter("class_packets", "Packets of one forwarding class of a per-flow policy.", classLabels...)
	classBytes    = counter("class_bytes", "Bytes of one forwarding class of a per-flow policy.", classLabels...)

	listLabels     = slices.Concat(policyLabels, []string{"path", "id", "key"})
	listUp         = gauge("list_up", "0 while the list is down; 1 if active, on standby or drained.", listLabels...)
	listShare      = gauge("list_share_ratio", "Part of its class's traffic that the list is asked to carry.", listLabels...)
	listPackets    = counter("list_packets", "Packets sent on the list.", listLabels...)
	listBytes      = counter("list_bytes", "Bytes sent on the list, before encapsulation.", listLabels...)
	listRoundTrip  = gauge("list_round_trip_seconds", "Smoothed round-trip time of the list's probes.", listLabels...)
	listProbes     = counter("list_probes_sent", "Liveness probes sent.", listLabels...)
	listProbesLost = counter("list_probes_lost", "Liveness probes lost.", listLabels...)
)

func truth(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
