package objects

// The generated constants, in Go's spelling and with the types they are used as.
const (
	MaxTables       = int(BPFLimitMAX_TABLES)
	MaxHops         = int(BPFLimitMAX_HOPS)
	MaxHopLabels    = int(BPFLimitMAX_HOP_LABELS)
	MaxListLabels   = int(BPFLimitMAX_LIST_LABELS)
	MaxHeader       = int(BPFLimitMAX_HEADER)
	MaxShortHeader  = int(BPFLimitMAX_SHORT_HEADER)
	BucketRangeBits = int(BPFLimitRUN_BITS)
	RouteCacheBits  = int(BPFLimitSHORTCUT_BITS)
	LengthList      = uint32(BPFLimitLENGTH_LIST)

	IPv4 = uint16(BPFFamilyFAMILY_IPV4)
	IPv6 = uint16(BPFFamilyFAMILY_IPV6)
	MPLS = uint16(BPFFamilyFAMILY_MPLS)

	MemberSRv6    = uint8(BPFMemberKindMEMBER_SRV6)
	MemberMPLS    = uint8(BPFMemberKindMEMBER_MPLS)
	MemberTooLong = uint8(BPFMemberKindMEMBER_TOO_LONG)

	RouterChecks         = uint32(BPFRouterFlagROUTER_CHECKS)
	RouterReroutes       = uint32(BPFRouterFlagROUTER_REROUTES)
	RouterProtectsOuter  = uint32(BPFRouterFlagROUTER_PROTECTS_OUTER)
	RouterOuterFragments = uint32(BPFRouterFlagROUTER_OUTER_FRAGMENTS)
	RouterStackLink      = uint32(BPFRouterFlagROUTER_STACK_LINK)

	Pinned   = uint32(BPFKeyFlagPINNED)
	Receiver = uint32(BPFKeyFlagRECEIVER)

	TunnelBinding   = uint32(BPFTunnelFlagTUNNEL_BINDING)
	TunnelFragments = uint32(BPFTunnelFlagTUNNEL_FRAGMENTS)
	TunnelOwnTable  = uint32(BPFTunnelFlagTUNNEL_OWN_TABLE)

	PickNoPolicy = uint32(BPFPickOutcomePICK_NO_POLICY)
	PickDrop     = uint32(BPFPickOutcomePICK_DROP)
	PickPlain    = uint32(BPFPickOutcomePICK_PLAIN)
)

// The generated types whose names in C are fixed by the maps' layout.
type (
	BucketRange    = BPFRun
	CachedRoute    = BPFShortcut
	RouteCacheLine = BPFShortcuts
)

// RouteCacheMap names the map of RouteCacheLines.
const RouteCacheMap = BPFMapPccdShortcuts

// FragmentsProgram names the program that encapsulates fragments for seg6 lists.
const FragmentsProgram = BPFProgPccdMend

// EventNames are the names that operators see.
var EventNames = [BPFEventEVENT_COUNT]string{
	BPFEventEVENT_DROP_UPON_INVALID:      "drop_upon_invalid",
	BPFEventEVENT_DROP_NO_POLICY:         "drop_no_policy",
	BPFEventEVENT_DROP_LOOP:              "drop_loop",
	BPFEventEVENT_DROP_PUSH_FAILED:       "drop_push_failed",
	BPFEventEVENT_DROP_AGGREGATE_NOT_TCP: "drop_aggregate_not_tcp",
	BPFEventEVENT_DROP_LIST_TOO_LONG:     "drop_list_too_long",
	BPFEventEVENT_DROP_NO_NEIGHBOR:       "drop_no_neighbor",
	BPFEventEVENT_DROP_BINDING_REFUSED:   "drop_binding_refused",
	BPFEventEVENT_DROP_LABEL_TTL:         "drop_label_ttl",
	BPFEventEVENT_DROP_LABEL_TOO_BIG:     "drop_label_too_big",
	BPFEventEVENT_DROP_ICMP_RATE_LIMITED: "drop_icmp_rate_limited",
	BPFEventEVENT_ICMP_TOO_BIG:           "icmp_too_big",
	BPFEventEVENT_FRAGMENTED:             "fragmented",
	BPFEventEVENT_PLAIN_ROUTED:           "plain_routed",
	BPFEventEVENT_LABEL_LEFT_TO_KERNEL:   "label_left_to_kernel",
	BPFEventEVENT_XDP_REDIRECTED:         "xdp_redirected",
	BPFEventEVENT_XDP_PASSED:             "xdp_passed",
}

// ELF returns the compiled object, which must not be changed.
func ELF() []byte { return _BPFBytes }
