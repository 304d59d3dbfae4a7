package pcc

import (
	"net/netip"
	"strings"
	"testing"
)

// Pola's captures have these ends.
const (
	polaHead4, polaTail4 = "127.0.0.2", "192.0.2.2"
	polaHead6, polaTail6 = "2001:db8::1", "2001:db8::2"
)

func asPolasHeadend(r *rig) {
	r.config.Addresses = []netip.Addr{netip.MustParseAddr(polaHead4), netip.MustParseAddr(polaHead6)}
	r.config.PCEs[0].Multipath = false
}

func pola(t testing.TB, file string) string { return capture(t, "polad-1.3.0_"+file) }

var polaMPLS = subject{1, "mpls1", mpls, polaHead4, polaTail4,
	association(0, 6, 1, polaHead4, policyID(100, polaTail4), pathID(10, 0, polaTail4, 1), preference(100))}

func TestPolaCreatesUpdatesAndDeletes(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		p := r.session(pola(t, "open_reply-to-srv6-assoc6-multipath"))
		p.exchange(pola(t, "pcinitiate_srmpls"), polaMPLS.report(1, created|isActive, used(labels(16002, 16003))))
		r.expectForwarding("100: 100%[16002 16003]")
		p.exchange(pola(t, "pcupd_srmpls"), polaMPLS.report(2, created|isActive, used(labels(16002, 16004))))

		l := subject{2, "srv6a", srv6, polaHead6, polaTail6,
			association(0, 6, 1, polaHead6, policyID(200, polaTail6), pathID(10, 0, polaTail6, 1), preference(100))}
		hop := func(node string) string {
			return cat("28302004 00000001", ip("2001:db8:a:"+node+"::1"), ip("2001:db8::"+node), "20101000 00000000")
		}
		p.exchange(pola(t, "pcinitiate_srv6"), l.report(3, created|isActive, used(hop("3")+hop("2"))))
		p.exchange(pola(t, "pcupd_srv6"), l.report(4, created|isActive, used(hop("4")+hop("2"))))
		r.expectForwarding("100: 100%[16002 16004]; 200: 100%[2001:db8:a:4::1 2001:db8:a:2::1]")

		p.exchange(pola(t, "pcinitiate_delete"), polaMPLS.deleted(5))
		r.expectForwarding("200: 100%[2001:db8:a:4::1 2001:db8:a:2::1]")
		if n := strings.Count(r.logText(), "tolerating"); n != 1 {
			t.Errorf("the unannounced association is logged %d times", n)
		}
	}, asPolasHeadend)
}

func TestPolaAsItSpokeToFRR(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.session(pola(t, "to-pathd_01_open")).exchange(pola(t, "to-pathd_02_pcinitiate"),
			polaMPLS.report(1, created|isActive, used(labels(16002, 16003))))
	}, asPolasHeadend)
}

func TestAPCEThatEchoesOurOpen(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		for pce := range 2 {
			p := r.accept(pce)
			p.exchange(p.one()+keepalive, keepalive, marker)
			if pce == 1 {
				p.exchange(pola(t, "pcinitiate_srmpls"), polaMPLS.report(1, created|isActive, used(labels(16002, 16003))))
			}
		}
	}, asPolasHeadend, withSecondPCE, func(r *rig) { r.config.SpeakerID = "r1" })
}

func TestOlderEncodingsAreAlwaysReadAndSentOnRequest(t *testing.T) {
	route, id := used(labels(16002, 16003)), pathIDValue(10, 0, pceAddress, 1)
	reportAs := func(before, after string) string {
		return pcRpt(srp(1, mpls), polaMPLS.lsp(created|isActive), before, route, after)
	}
	for encoding, want := range map[Encoding]string{
		EncodingStandard: reportAs(association(0, 6, 1, polaHead4, policyID(100, polaTail4), tlv(57, id), preference(100)), ""),
		EncodingCisco:    reportAs("", "22100018 00000009 00010004 00000064 00030004 00000064"),
		EncodingJuniper:  reportAs(association(0, 65505, 1, polaHead4, tlv(65507, u32(100), ip(polaTail4)), tlv(65508, id), tlv(65509, u32(100))), ""),
	} {
		for _, vendor := range []string{"cisco", "juniper"} {
			t.Run(vendor+" to "+string(encoding), func(t *testing.T) {
				inBubble(t, func(t *testing.T, r *rig) {
					request := pola(t, "pcinitiate_srmpls_"+vendor+"-legacy")
					p := r.session(fullOpen)
					p.exchange(request, want)
					p.hangUp()
					p = r.open(0, fullOpen)
					p.take()
					p.exchange(request, want) // the same LSP, though the PCE gives it no identifier

					p.send(strings.Replace(request, text("mpls1"), text("mpls2"), 1))
					r.expectForwarding("100: 100%[16002 16003]")
					if state := r.state(2); !state.Valid {
						t.Errorf("a second path in the policy is %+v", state)
					}
				}, asPolasHeadend, withPCE(func(p *PCE) { p.Encoding = encoding }))
			})
		}
	}
}

func TestTheOlderBindingTLV(t *testing.T) {
	const asFRRSendsIt = "ffe10006 0000 00457000 0000"
	older := func(label int) string { return tlv(65505, "0000", u32(label<<12)) }
	vendor := object(34, 0x10, u32(9), tlv(1, u32(100)), tlv(3, u32(100)))
	l := subject{1, "gold", mpls, head4, tail4, ""}
	inBubble(t, func(_ *testing.T, r *rig) {
		p := r.session(oldOpen)
		p.exchange(pcInitiate(l.creation(1, asFRRSendsIt, ero(viaA), vendor)), l.reportWith(1, created|isActive, asFRRSendsIt, used(viaA), vendor))
		p.exchange(l.updateWith(2, older(2222), ero(viaA)), l.reportWith(2, created|isActive, older(2222), used(viaA), vendor))
		r.expectForwarding(goldForwards + " bound[2222]")
	}, withPCE(func(p *PCE) { p.Encoding = EncodingCisco }))
	inBubble(t, func(_ *testing.T, r *rig) {
		r.session(fullOpen).exchange(pcInitiate(gold.creation(1, asFRRSendsIt, ero(viaA))),
			gold.reportWith(1, created|isActive, bindingLabel(0, 1111), used(viaA)))
	})
}
