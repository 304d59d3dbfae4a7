package pcc

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

// pccOpen is the Open that the PCC sends, around the TLVs that follow its setup types.
func pccOpen(timersAndSession string, statefulFlags int, rest ...string) string {
	// The length is a multiple of 4, as in the Open that Pola 1.3.0 was seen to accept.
	setup := "0022001c 00000002 01030000 001b0006 00000000 2c100000 001a0004 00000010"
	return message(1, object(1, 0x10, "20", timersAndSession, stateful(statefulFlags), setup, cat(rest...)))
}

var withTimers = withPCE(func(p *PCE) { p.Keepalive = 30 * time.Second })

func TestOurOpen(t *testing.T) {
	usual := srPolicies + multipathCap(64, 0x1d)
	for name, test := range map[string]struct {
		tweak tweak
		want  string
	}{
		"defaults":     {withTimers, pccOpen("1e7800", 0x805, usual)},
		"no multipath": {withPCE(func(p *PCE) { p.Multipath = false }), pccOpen("000000", 0x805, srPolicies)},
		"no initiate":  {withPCE(func(p *PCE) { p.Initiate = false }), pccOpen("000000", 0x801, usual)},
		"no W":         {func(r *rig) { r.config.Multipath.Weights = false }, pccOpen("000000", 0x805, srPolicies, multipathCap(64, 0x1c))},
		"no O":         {func(r *rig) { r.config.Multipath.OppositeDirection = false }, pccOpen("000000", 0x805, srPolicies, multipathCap(64, 0x19))},
		"no F":         {func(r *rig) { r.config.Multipath.ForwardClass = false }, pccOpen("000000", 0x805, srPolicies, multipathCap(64, 0x15))},
		"no C":         {func(r *rig) { r.config.Multipath.Composite = false }, pccOpen("000000", 0x805, srPolicies, multipathCap(64, 0x0d))},
		"the drafts, where 255 is no limit": {func(r *rig) { r.config.PCEs[0].Dialect, r.config.Multipath.MaxPaths = DialectDraft, 255 },
			pccOpen("000000", 0x805, srPolicies, multipathCap(254, 0x1f))},
		"RFC 8232": {func(r *rig) {
			p := &r.config.PCEs[0]
			p.SyncAvoidance, p.TriggeredResync, p.TriggeredInitialSync, r.config.SpeakerID = true, true, true, "r1"
		}, pccOpen("000000", 0x82f, usual, tlv(24, text("r1")))},
		"Cisco":   {withPCE(func(p *PCE) { p.Encoding = EncodingCisco }), pccOpen("000000", 0x805, tlv(35, "0014 0008"), multipathCap(64, 0x1d))},
		"Juniper": {withPCE(func(p *PCE) { p.Encoding = EncodingJuniper }), pccOpen("000000", 0x805, tlv(35, "ffe1 0008"), multipathCap(64, 0x1d))},
		"SR-MPLS alone, of depth 5": {func(r *rig) { r.config.PCEs[0].SRv6, r.config.MaxLabels = false, 5 },
			message(1, object(1, 0x10, "20000000", stateful(0x805), tlv(34, "00000001 01000000 001a0004 00000005"), usual))},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) { r.accept(0).expect(test.want) }, test.tweak)
		})
	}
}

func TestOpensThatAreRefused(t *testing.T) {
	for name, test := range map[string]struct{ first, want string }{
		"a Keepalive":             {keepalive, pcErr(1, 1)},
		"a PCInitiate":            {gold.create(1, ero(viaA)), pcErr(1, 1)},
		"no OPEN object":          {message(1), pcErr(1, 1)},
		"two OPEN objects":        {message(1, openObject(0, 0, bothPlanes), openObject(0, 0, bothPlanes)), pcErr(1, 1)},
		"broken framing":          {"20010008 01100010", pcErr(1, 1)},
		"a malformed TLV":         {openWith(tlv(16, "05"), bothPlanes), pcErr(1, 1)},
		"TLV 35 twice":            {openWith(bothPlanes, srPolicies, tlv(35, "0006")), pcErr(1, 1)},
		"version 2 in the header": {"40010004", pcErr(1, 8)},
		"version 2 in the object": {message(1, object(1, 0x10, "40000001", bothPlanes)), pcErr(1, 8)},
		"TLV 34 with no type":     {openWith(tlv(34, u32(0))), pcErr(10, 11)},
		"TLV 60 too long":         {openWith(bothPlanes, tlv(60, zeros(8))), pcErr(10, 11)},
		"PST 1 without TLV 26":    {openWith(tlv(34, "00000001 01")), pcErr(10, 12)},
		"PST 3 without TLV 27":    {openWith(tlv(34, "00000001 03")), pcErr(10, 34)},
		"RSVP-TE alone":           {openWith(tlv(34, "00000001 00")), pcErr(21, 2)},
		"no setup types":          {openWith(stateful(5)), pcErr(21, 2)},
		"database version 0":      {openWith(stateful(7), bothPlanes, dbVersion(0)), pcErr(20, 6)},
		"database version -1":     {openWith(stateful(7), bothPlanes, tlv(23, "ffffffff ffffffff")), pcErr(20, 6)},
		"StartTLS":                {message(13), pcErr(25, 4)},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig) {
				p := r.accept(0)
				p.take()
				p.send(test.first)
				p.expectEnd(test.want)
				if last := r.status(0).Errors[0]; last.Direction != "sent" || pcErr(int(last.Type), int(last.Value)) != test.want {
					t.Errorf("status has %+v", last)
				}
			}, withPCE(func(p *PCE) { p.SyncAvoidance = true }))
		})
	}
}

func TestOpensThatAreAccepted(t *testing.T) {
	for name, open := range map[string]string{
		"top-level TLV 26":          openWith(stateful(5), tlv(26, u32(10)), srPolicies),
		"unknown TLVs":              openWith(tlv(999, "01"), stateful(5), mplsOnly, srPolicies),
		"a second TLV 34":           openWith(stateful(5), mplsOnly, tlv(34, "00000001 00"), srPolicies),
		"a PCE's MSD of 1":          openWith(stateful(5), tlv(34, "00000002 01010000", tlv(26, u32(1)), tlv(999, u32(0))), srPolicies),
		"a dead timer that wrapped": message(1, openObject(64, 0, stateful(5), mplsOnly, srPolicies)),
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(open)
				r.pass(time.Hour)
				p.createGold()
			})
		})
	}
}

func TestOpeningTimers(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.accept(0)
		p.take()
		r.pass(59 * time.Second)
		p.expect()
		r.pass(time.Second)
		p.expectEnd(pcErr(1, 2))

		p = r.accept(0)
		p.take()
		p.exchange(fullOpen, keepalive)
		r.pass(time.Minute)
		p.expectEnd(pcErr(1, 7))
	})
}

func TestWeProposeTimersThatCanWork(t *testing.T) {
	timed := func(keepalive, dead int) string { return openObject(keepalive, dead, stateful(5), bothPlanes) }
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.accept(0)
		p.take()
		p.exchange(message(1, timed(30, 10)), message(6, errorObject(1, 4), timed(30, 120)))
		p.send(message(1, timed(30, 20)))
		p.expectEnd(pcErr(1, 5))

		p = r.accept(0)
		p.take()
		p.exchange(message(1, timed(30, 10))+keepalive, message(6, errorObject(1, 4), timed(30, 120)))
		p.exchange(message(1, timed(30, 120)), keepalive, marker)
	})
}

func TestWeTakeUpOneProposal(t *testing.T) {
	proposal := func(keepalive, dead int) string { return message(6, errorObject(1, 4), openObject(keepalive, dead)) }
	usual := srPolicies + multipathCap(64, 0x1d)
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.accept(0)
		p.take()
		p.exchange(fullOpen+proposal(10, 40), keepalive, pccOpen("0a2800", 0x805, usual))
		p.exchange(keepalive, marker)
		r.pass(10 * time.Second)
		p.expect(keepalive)
		p.hangUp()

		p = r.accept(0)
		p.take()
		p.exchange(proposal(10, 40), pccOpen("0a2801", 0x805, usual))
		p.send(proposal(20, 80))
		p.expectEnd(pcErr(1, 6))

		p = r.accept(0)
		p.take()
		p.send(proposal(40, 10))
		p.expectEnd(pcErr(1, 6))

		p = r.accept(0)
		p.take()
		p.send(pcErr(1, 3))
		p.expectEnd()
		r.expectError(0, "the PCE refused the session")
	}, withTimers)
}

func TestKeepalivesAndTheDeadTimer(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(message(1, openObject(25, 100, stateful(5), bothPlanes, srPolicies)))
		r.pass(20 * time.Second)
		p.createGold() // any message counts as a Keepalive, both ways
		r.pass(29 * time.Second)
		p.expect()
		r.pass(time.Second)
		p.expect(keepalive)

		p.send(gold.update(2, ero(viaB))[:40]) // half a message is none
		r.pass(69 * time.Second)
		p.expect(keepalive, keepalive)
		r.pass(time.Second)
		p.expectEnd(closeWith(2))
		r.expectError(0, "dead timer")
		r.expectForwarding(goldForwards)
	}, withTimers)
}

func TestMessagesThatEndASession(t *testing.T) {
	unknown := message(99)
	reply := pcRep(object(2, 0x12, u32(0), u32(9)), ero())
	unknownReply := message(6, object(2, 0x10, u32(0), u32(9)), errorObject(8, 0))
	for name, test := range map[string]struct {
		send string
		want []string
	}{
		"a Close":                  {closeWith(1) + keepalive, nil},
		"an object past the end":   {"200b0008 21100010", []string{closeWith(3)}},
		"a length under a header":  {"20020002", []string{closeWith(3)}},
		"a request, then nonsense": {gold.create(1, ero(viaA)) + "ffffffff", []string{gold.report(1, created|isActive, used(viaA)), closeWith(3)}},
		"StartTLS":                 {message(13), []string{pcErr(25, 1)}},
		"five unknown messages":    {strings.Repeat(unknown, 6), append(slices.Repeat([]string{pcErr(2, 0)}, 5), closeWith(5))},
		"five unknown replies":     {strings.Repeat(reply, 6), append(slices.Repeat([]string{unknownReply}, 5), closeWith(4))},
		"a binding in a PCRep":     {pcRep(object(2, 0x12, u32(0), u32(9)), lspObject(1, 0, bindingLabel(0, 99))), []string{closeWith(3)}},
		"a binding in an SRP":      {pcUpd(object(33, 0x10, u32(0), u32(9), bindingLabel(0, 99)), lspObject(1, 0), ero()), []string{closeWith(3)}},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(fullOpen)
				p.send(test.send)
				p.expectEnd(test.want...)
			})
		})
	}
}

func TestMessagesThatASessionSurvives(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(fullOpen)
		for range 10 {
			p.exchange(message(99, "01020304"), pcErr(2, 0))
			r.pass(16 * time.Second)
		}
		p.exchange(fullOpen, pcErr(9, 1))
		p.exchange(marker, pcErr(2, 0))
		r.expectError(0, "the peer is not a PCE")
		p.exchange(message(6, object(13, 0x10, u32(32<<8|1), bindingLabel(0, 99)), lspObject(7, 0)))
		r.expectError(0, "invalid binding SID (32/1): PLSP-ID 7")
		p.exchange(message(5, object(12, 0x10, u32(4<<8|1))))
		r.expectError(0, "resource limit")
		p.createGold()
	})
}

func TestOneSpeakerCannotHaveTwoSessions(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		named := openWith(stateful(5), bothPlanes, tlv(24, text("pce-1")))
		first, second := r.session(named), r.accept(1)
		second.take()
		second.send(named)
		second.expectEnd(pcErr(20, 7))
		first.expect()
	}, withSecondPCE)
}

func TestReconnectingBacksOff(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		for range 8 {
			r.line(r.config.PCEs[0].Address) <- nil
		}
		status := r.status(0)
		if status.State != PeerIdle || status.Reason != "connection refused" || len(status.Errors) != 1 || status.NextAttempt.IsZero() {
			t.Errorf("status is %+v", status)
		}
		p := r.session(fullOpen)
		r.pass(time.Minute)
		p.hangUp()
		r.accept(0)
		for i, seconds := range []int{1, 2, 4, 8, 16, 30, 30, 30, 61} {
			if got, want := r.dials[i+1].Sub(r.dials[i]), time.Duration(seconds)*time.Second; got > want || got < want-want/8 {
				t.Errorf("attempt %d came after %v, want a little under %v", i+2, got, want)
			}
		}
	})
}

func TestStatus(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(message(1, openObject(10, 40, stateful(5), mplsOnly, srPolicies, multipathCap(8, 1), tlv(24, text("pce-1")))))
		p.createGold()
		p.exchange(subject{id: 9}.delete(2), refusal(2, 19, 3))
		now := time.Now()
		policyFeatures := []string{"sr-policy", "priority", "explicit-null", "drop-upon-invalid", "path-requests", "bidirectional"}
		want := PeerStatus{
			Name: "first", Address: r.config.PCEs[0].Address, Precedence: 100, State: PeerUp, Since: now, LastReceived: now,
			Security: "none", Synchronized: true, Sessions: 1, Delegated: 1, Initiated: 1, Refused: 1,
			Ours: Capabilities{
				Keepalive: 30, DeadTimer: 120, MaxLabels: 16, MaxSIDs: 16,
				Features:  append([]string{"stateful", "update", "initiate", "color", "sr-mpls", "srv6"}, policyFeatures...),
				Multipath: &MultipathCapability{64, []string{"weight", "opposite-direction", "forward-class", "composite"}},
			},
			Theirs: &Capabilities{
				Keepalive: 10, DeadTimer: 40, SpeakerID: "pce-1", Multipath: &MultipathCapability{8, []string{"weight"}},
				Features: append([]string{"stateful", "update", "initiate", "sr-mpls"}, policyFeatures...),
			},
			Sent:     map[string]uint64{"Open": 1, "Keepalive": 1, "PCRpt": 2, "PCErr": 1},
			Received: map[string]uint64{"Open": 1, "Keepalive": 1, "PCInitiate": 2},
			Errors:   []PeerError{{now, "sent", 19, 3, 2, "unknown PLSP-ID (19/3): PLSP-ID 9"}},
		}
		if diff := cmp.Diff(want, r.status(0), cmp.Comparer(func(a, b netip.AddrPort) bool { return a == b })); diff != "" {
			t.Error(diff)
		}

		p.hangUp()
		status := r.status(0)
		if status.Reason != "the PCE closed the connection" || status.Theirs != nil ||
			status.RedelegationDeadline.Sub(now) != 30*time.Second || status.StateDeadline.Sub(now) != time.Minute {
			t.Errorf("after the loss, status is %+v", status)
		}
	}, withTimers)
}

func TestTraceLogsEachMessage(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(fullOpen)
		r.client.SetTrace(true)
		p.createGold()
		r.client.SetTrace(false)
		p.exchange(gold.delete(2), gold.deleted(2))
		log := r.logText()
		if strings.Count(log, "PCEP message") != 2 || !strings.Contains(log, gold.create(1, ero(viaA))) {
			t.Errorf("the log is:\n%s", log)
		}
	})
}

func TestStoppingSendsCloseAndLeavesForwarding(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(fullOpen)
		p.createGold()
		r.stop()
		p.expectEnd(closeWith(1))
		if got := r.network.String(); got != goldForwards {
			t.Errorf("forwarding is %q", got)
		}
	})
}
