package liveness

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

func sbfdConfig() Config {
	config := testConfig()
	config.WithoutReverse = SBFD
	return config
}

// reflector answers as RFC 7880 section 7.2.2 says, then lets alter change that.
func reflector(alter func(reply []byte)) func(dataplane.NextHop, []byte) [][]byte {
	return func(_ dataplane.NextHop, request []byte) [][]byte {
		reply := slices.Concat([]byte{0x20, 0xc0, request[2], 24}, request[8:12], request[4:8], request[12:16], make([]byte, 8))
		alter(reply)
		return [][]byte{reply}
	}
}

func inService([]byte) {}

func TestSBFDRequest(t *testing.T) {
	onNetwork(t, sbfdConfig(), func(n *network) {
		n.answerWith(reflector(inService))
		n.probe()
		n.locked(func() {
			mine := n.payloads[0][4:8]
			for i, start := range map[int]string{0: "20 42 03 18", 50: "20 c2 03 18"} {
				want := slices.Concat(unhex(start), mine, unhex("0a0b0c0d 00002710 00000000 00000000"))
				if !bytes.Equal(n.payloads[i], want) {
					n.t.Errorf("packet %d is %x, want %x", i, n.payloads[i], want)
				}
			}
			for i := 1; i < len(n.departures); i++ {
				if gap := n.departures[i].Sub(n.departures[i-1]); gap < 7500*time.Microsecond || gap > 10*ms {
					n.t.Fatalf("a gap of %s is outside 75 to 100 per cent of the interval", gap)
				}
			}
		})
		if stats := n.stats(); stats.State != "up" || stats.Mode != SBFD || stats.RTTSeconds != 0.001 || stats.Lost != 0 {
			n.t.Errorf("got %+v", stats)
		}
	})
}

func TestSBFDDiscards(t *testing.T) {
	for name, alter := range map[string]func([]byte){
		"version 0":           func(b []byte) { b[0] = 0 },
		"demand bit":          func(b []byte) { b[1] |= 0x02 },
		"authentication":      func(b []byte) { b[1] |= 0x04 },
		"multipoint":          func(b []byte) { b[1] |= 0x01 },
		"state init":          func(b []byte) { b[1] = 0x80 },
		"multiplier 0":        func(b []byte) { b[2] = 0 },
		"length too small":    func(b []byte) { b[3] = 23 },
		"length too large":    func(b []byte) { b[3] = 25 },
		"another reflector":   func(b []byte) { b[7]++ },
		"wrong discriminator": func(b []byte) { b[11]++ },
	} {
		t.Run(name, func(t *testing.T) {
			onNetwork(t, sbfdConfig(), func(n *network) {
				n.answerWith(reflector(inService))
				n.probe()
				n.answerWith(reflector(alter))
				if verdict := n.verdict(0, 35*ms); !strings.HasPrefix(verdict.Dead, "no reply") {
					n.t.Errorf("got %+v", verdict)
				}
			})
		})
	}
}

func TestSBFDOutOfService(t *testing.T) {
	onNetwork(t, sbfdConfig(), func(n *network) {
		n.answerWith(reflector(inService))
		n.probe()
		n.answerWith(reflector(func(b []byte) { b[1] = 0 }))
		if verdict := n.verdict(0, 25*ms); !strings.Contains(verdict.Dead, "out of service") {
			n.t.Errorf("got %+v", verdict)
		}
		before := n.stats().Sent
		n.quiet(10 * time.Second)
		if n.stats().Sent-before > 10 {
			n.t.Errorf("%d probes in 10 s", n.stats().Sent-before)
		}
		n.answerWith(reflector(inService))
		n.verdict(time.Second, 3*time.Second)
	})
}

func TestSBFDReflectorSlowsUsDown(t *testing.T) {
	onNetwork(t, sbfdConfig(), func(n *network) {
		n.answerWith(reflector(func(b []byte) { b[1] |= 0x20; copy(b[16:], unhex("000186a0")) }))
		n.probe()
		n.locked(func() {
			if len(n.payloads) > 11 || n.payloads[1][1] != 0xd2 {
				n.t.Errorf("%d probes in a second at 100 ms; flags %#x after a poll", len(n.payloads), n.payloads[1][1])
			}
		})
	})
}

func TestSBFDOnALongPath(t *testing.T) {
	onNetwork(t, sbfdConfig(), func(n *network) {
		n.locked(func() { n.delay = 87 * ms })
		n.answerWith(reflector(inService))
		n.probe()
		n.quiet(time.Minute)
		if stats := n.stats(); stats.Loss > 0.05 || stats.Lost > 20 {
			n.t.Errorf("a path that loses nothing shows %+v", stats)
		}
	})
}

func TestSBFDWithoutDiscriminatorIsUnprobed(t *testing.T) {
	config := sbfdConfig()
	config.Reflectors = nil
	onNetwork(t, config, func(n *network) {
		n.Update(nil, []policy.Probe{testProbe(1), testProbe(2)})
		n.quiet(time.Second)
		stats := n.stats()
		if stats.State != "unprobed" || !strings.Contains(stats.Reason, "fc00:e::9") || n.Undecided() != 0 || len(n.logs.AllEntries()) != 1 {
			n.t.Errorf("got %+v, %d undecided, %d warnings", stats, n.Undecided(), len(n.logs.AllEntries()))
		}
	})
}
