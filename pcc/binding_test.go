package pcc

import (
	"net/netip"
	"testing"

	"github.com/pccd/pccd/policy"
)

const removeBinding = 0x80

func withBindingRanges(r *rig) {
	r.options.BindingLabels, r.options.BindingSIDs = policy.LabelRange{First: 900, Last: 999}, netip.MustParsePrefix("2001:db8:b::/112")
}

func TestBindingsPersistUntilTheyAreRemoved(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, other := r.session(fullOpen), r.open(1, fullOpen)
		p.exchange(pcInitiate(gold.creation(1, bindingLabel(0, 1111), ero(viaA))), gold.reportWith(1, created|isActive, bindingLabel(0, 1111), used(viaA)))
		p.exchange(gold.update(2, ero(viaA)), gold.reportWith(2, created|isActive, bindingLabel(0, 1111), used(viaA)))
		r.expectForwarding(goldForwards + " bound[1111]")
		p.exchange(pcInitiate(mplsLSP(2, "silver", 200).creation(3, bindingLabel(0, 1111), ero(viaB))), refusal(3, 32, 2))

		other.take()
		change := bindingLabel(removeBinding, 1111) + bindingLabel(0, 2222)
		p.exchange(gold.updateWith(4, change, ero(viaA)), gold.reportWith(4, created|isActive, change, used(viaA)))
		other.expect(gold.reportWith(0, flagC|flagA|isActive, change, used(viaA)))
		r.expectForwarding(goldForwards + " bound[2222]")

		removal := bindingLabel(removeBinding, 2222)
		p.exchange(gold.updateWith(5, removal, ero(viaA)), gold.reportWith(5, created|isActive, removal, used(viaA)))
		p.exchange(gold.update(6, ero(viaA)), gold.report(6, created|isActive, used(viaA)))
		r.expectForwarding(goldForwards)
	}, withSecondPCE)
}

func TestEachBindingTypeIsSpecifiedOrAllocated(t *testing.T) {
	const allocated = "2001:db8:b::1"
	structured := tlv(55, "03000000", ip(sidC), "0000001b 20101000")
	for name, test := range map[string]struct{ asked, reported, bound string }{
		"a label entry":       {tlv(55, "01000000 004571ff"), tlv(55, "01000000 004571ff"), "1111"},
		"a SID":               {tlv(55, "02000000", ip(sidC)), tlv(55, "02000000", ip(sidC)), sidC},
		"a SID and structure": {structured, structured, sidC},
		"any label":           {tlv(55, "00000000"), bindingLabel(0, 900), "900"},
		"any SID":             {tlv(55, "02000000"), tlv(55, "02000000", ip(allocated)), allocated},
		"any structured SID":  {tlv(55, "03000000"), tlv(55, "03000000", ip(allocated), "0000000e 00000000"), allocated},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, r *rig) {
				p := r.session(fullOpen)
				p.exchange(pcInitiate(gold.creation(1, test.asked, ero(viaA))), gold.reportWith(1, created|isActive, test.reported, used(viaA)))
				for srpID, again := range []string{test.asked, test.reported} {
					p.exchange(gold.updateWith(srpID+2, again, ero(viaA)), gold.reportWith(srpID+2, created|isActive, test.reported, used(viaA)))
				}
				r.expectForwarding(goldForwards + " bound[" + test.bound + "]")
				removal := test.reported[:10] + "80" + test.reported[12:]
				p.exchange(gold.updateWith(4, removal, ero(viaA)), gold.reportWith(4, created|isActive, removal, used(viaA)))
				r.expectForwarding(goldForwards)
			}, withBindingRanges)
		})
	}
}

func TestBindingsThatAreRefused(t *testing.T) {
	var seventeen string
	for label := range 17 {
		seventeen += bindingLabel(0, 100+label)
	}
	for name, test := range map[string]struct {
		tlvs string
		want code
	}{
		"a structure over 128 bits": {tlv(55, "03000000", ip(sidC), "0000000e 40401000"), code{10, 37}},
		"an unknown behavior":       {tlv(55, "03000000", ip(sidC), "00000000 20101000"), code{10, 37}},
		"the behavior End":          {tlv(55, "03000000", ip(sidC), "00000001 20101000"), code{10, 37}},
		"a reserved label":          {bindingLabel(0, 3), code{32, 1}},
		"an unknown type":           {tlv(55, "09000000 01020304"), code{32, 1}},
		"too many":                  {seventeen, code{32, 2}},
		"any, with no range":        {tlv(55, "00000000"), code{32, 3}},
		"removing nothing":          {tlv(55, "00800000"), code{32, 4}},
		"removing another":          {bindingLabel(removeBinding, 1111), code{32, 4}},
		"one value, two types":      {bindingLabel(0, 1111) + tlv(55, "01000000 00457000"), code{32, 5}},
	} {
		t.Run(name, func(t *testing.T) {
			expectRefused(t, fullOpen, gold.updateWith(5, test.tlvs, ero(viaB)), []string{refusal(5, test.want.kind, test.want.value)})
		})
	}
}

func TestABadBindingRefusesItsWholeMessage(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, silver := r.session(fullOpen), mplsLSP(2, "silver", 200)
		p.exchange(pcInitiate(gold.creation(1, "", ero(viaA)), silver.creation(2, bindingLabel(0, 3), ero(viaB))), refusal(1, 32, 1), refusal(2, 32, 1))
		p.exchange(pcInitiate(gold.creation(3, bindingLabel(0, 99), ero(viaA)), silver.creation(4, bindingLabel(0, 99), ero(viaB))),
			refusal(3, 32, 2), refusal(4, 32, 2))
		p.exchange(pcInitiate(gold.creation(8, "", ero(viaA)), silver.creation(9, tlv(55, "00"), ero(viaB))), refusal(8, 10, 11), refusal(9, 10, 11))
		r.expectForwarding("")

		// A binding may still move from one policy to another within a message.
		p.send(pcInitiate(gold.creation(5, bindingLabel(0, 99), ero(viaA))))
		p.take()
		p.exchange(pcInitiate(gold.delete(6)[8:], silver.creation(7, bindingLabel(0, 99), ero(viaB))),
			gold.deleted(6), silver.reportWith(7, created|isActive, bindingLabel(0, 99), used(viaB)))

		p.exchange(pcUpd(silver.update(10, ero(viaA))[8:], silver.updateWith(11, bindingLabel(removeBinding, 98), ero(viaA))[8:]),
			refusal(10, 32, 4), refusal(11, 32, 4))
	})
}

func TestAConfiguredBindingIsReportedOnlyOnceHeld(t *testing.T) {
	inBubble(t, func(_ *testing.T, r *rig) {
		p, path := r.session(fullOpen), configuredPath(200, "static")
		p.send(pcInitiate(gold.creation(1, bindingLabel(0, 99), ero(viaA))))
		p.take()
		path.Bindings = []policy.Binding{{Plane: policy.MPLS, SID: policy.Label(99)}}
		r.put(path)
		l := configuredLSP(2, 200, "static")
		p.expect(l.report(0, ours, used(viaC)))
		p.exchange(gold.delete(2), gold.deleted(2), l.reportWith(0, ours, bindingLabel(0, 99), used(viaC)))
	})
}
