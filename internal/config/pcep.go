package config

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc"
)

// pcep reads the three sections that configure the PCC.
func (l *loader) pcep(file *section) {
	config := &l.config.PCC
	config.Addresses = l.config.Addresses
	config.SRGB = l.srgb
	l.multipath(file.get("multipath").section())
	l.pcepOptions(file.get("pcep").section())

	pces := file.get("pces")
	l.hasPCE = pces.count() > 0
	if pces.count() > pcc.MaxPCEs {
		pces.fail("has more than %d PCEs", pcc.MaxPCEs)
		return
	}
	addresses, names := firstLines[netip.AddrPort]{}, firstLines[string]{}
	for s := range pces.sections() {
		pce := readPCE(s)
		if pce.Address.IsValid() {
			addresses.claim(pce.Address, s.value, "address and port")
			l.protect(pce.Address.Addr())
		}
		if pce.Name != "" {
			names.claim(pce.Name, s.value, "name")
		}
		config.PCEs = append(config.PCEs, pce)
	}
}

// protect keeps pccd's own traffic to a peer out of every policy. A link-local
// peer needs no throw route: its socket is bound to the link, and a route to
// the bare address could name another link.
func (l *loader) protect(peer netip.Addr) {
	if isLinkLocal(peer) {
		return
	}
	if protected := &l.config.Dataplane.Protected; !slices.Contains(*protected, peer) {
		*protected = append(*protected, peer)
	}
}

func (l *loader) multipath(s *section) {
	defer s.close()
	multipath := &l.config.PCC.Multipath
	multipath.MaxPaths = number(s.get("max_paths"), 1, maxListsPerPath, multipath.MaxPaths)
	backup := choice(s.get("backup"), "keep", "keep", "promote", "reject")
	multipath.RejectBackups = backup == "reject"
	l.config.RIB.PromoteBackups = backup == "promote"
	multipath.Weights = s.get("weights").boolean(multipath.Weights)
	multipath.OppositeDirection = s.get("opposite_direction").boolean(multipath.OppositeDirection)
	multipath.ForwardClass = s.get("forward_class").boolean(multipath.ForwardClass)
	multipath.Composite = s.get("composite").boolean(multipath.Composite)
}

func (l *loader) pcepOptions(s *section) {
	const mostLSPs = 1<<20 - 2 // PLSP-IDs, less the two reserved
	defer s.close()
	config := &l.config.PCC
	config.SpeakerID = s.get("speaker_id").name()
	config.MaxLabels = number(s.get("max_labels"), 1, maxSegments, config.MaxLabels)
	config.MaxSIDs = number(s.get("max_sids"), 1, maxSegments, config.MaxSIDs)
	config.RedelegationTimeout = s.get("redelegation_timeout").durationIn("s", 0, year, config.RedelegationTimeout)
	if timeout := s.get("state_timeout"); timeout.is("forever") {
		config.StateTimeout = pcc.Forever
	} else {
		least := config.RedelegationTimeout
		config.StateTimeout = timeout.durationIn("s", least, year, max(least, config.StateTimeout))
	}
	config.RequestTimeout = s.get("request_timeout").durationIn("s", time.Second, day, config.RequestTimeout)
	config.MaxInitiated = number(s.get("max_initiated"), 0, mostLSPs, 0)
	config.MaxInitiateRate = number(s.get("max_initiate_rate"), 0, math.MaxInt32, 0)
}

func readPCE(s *section) pcc.PCE {
	address, source := sessionAddresses(s.need("address"), s.get("source_address"))
	pce := pcc.DefaultPCE(address)
	pce.Address = netip.AddrPortFrom(address, s.get("port").port(pce.Address.Port()))
	pce.Name = s.get("name").name()
	pce.Source = netip.AddrPortFrom(source, s.get("source_port").port(0))
	pce.Precedence = number(s.get("precedence"), 0, math.MaxUint8, pce.Precedence)
	readPCETimers(s, &pce)

	pce.Multipath = s.get("multipath").boolean(pce.Multipath)
	pce.Dialect = choice(s.get("dialect"), pce.Dialect, pcc.DialectRFC, pcc.DialectDraft)
	pce.Encoding = choice(s.get("encoding"), pce.Encoding, pcc.EncodingStandard, pcc.EncodingCisco, pcc.EncodingJuniper)
	pce.Initiate = s.get("initiate").boolean(pce.Initiate)
	pce.SRv6 = s.get("srv6").boolean(pce.SRv6)
	pce.SyncAvoidance = s.get("sync_avoidance").boolean(pce.SyncAvoidance)
	pce.AdminDown = s.get("admin_down").boolean(pce.AdminDown)
	pce.TriggeredResync = s.get("triggered_resync").boolean(pce.TriggeredResync)
	pce.TriggeredInitialSync = s.get("triggered_initial_sync").boolean(pce.TriggeredInitialSync)
	pce.DefaultColor = s.get("default_color").uint32(0, pce.DefaultColor)

	pce.MD5Key = pcc.Secret(md5Key(s.get("md5_key_file")))
	pce.TLS = readTLS(s.get("tls"))
	return pce
}

func readPCETimers(s *section, pce *pcc.PCE) {
	const longest, shortestPause = math.MaxUint8 * time.Second, 10 * time.Millisecond
	pce.Keepalive = s.get("keepalive").seconds(0, longest-time.Second, pce.Keepalive)
	// RFC 5440 section 7.3 recommends four keepalives.
	dead := s.get("dead_timer")
	pce.DeadTimer = dead.seconds(0, longest, min(longest, 4*pce.Keepalive))
	if pce.Keepalive > 0 && pce.DeadTimer <= pce.Keepalive {
		dead.fail("must be longer than keepalive, which is %s", pce.Keepalive)
	}
	least := s.get("reconnect_min").duration(shortestPause, day, 0)
	pce.ReconnectMax = s.get("reconnect_max").duration(max(least, shortestPause), day, max(least, pce.ReconnectMax))
	pce.ReconnectMin = cmp.Or(least, min(pce.ReconnectMin, pce.ReconnectMax))
}
