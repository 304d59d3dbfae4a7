package liveness

import (
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus/hooks/test"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

const ms = time.Millisecond

var (
	address  = netip.MustParseAddr
	endpoint = address("fc00:e::9")
)

func sids(texts ...string) (segments []policy.Segment) {
	for _, text := range texts {
		segment, err := policy.ParseSegment(text)
		if err != nil {
			panic(err)
		}
		segments = append(segments, segment)
	}
	return segments
}

func testConfig() Config {
	config := Defaults()
	config.Interval, config.Source4, config.Source6 = 10*ms, address("192.0.2.1"), address("fc00::1")
	config.Reflectors = map[netip.Addr]uint32{endpoint: 0x0a0b0c0d}
	return config
}

func testProbe(key policy.ListKey) policy.Probe {
	return policy.Probe{Key: key, Path: policy.Ref{Policy: policy.Key{Color: 7, Endpoint: endpoint}}, Segments: sids("fc00:a::1", "fc00:e::1")}
}

type arrival struct {
	at            time.Time
	payload       []byte
	fromReflector bool
}

// network is a wire in virtual time, with a prober on it.
type network struct {
	*Prober
	t    *testing.T
	logs *test.Hook

	mu sync.Mutex
	// answer gives what comes back for a probe's payload, after delay.
	answer func(hop dataplane.NextHop, payload []byte) [][]byte
	delay  time.Duration
	// passes, if set, says which packets get as far as answer.
	passes func(packet []byte) bool
	// stall is how long the next system call keeps the prober from running.
	stallSend, stallReceive time.Duration
	refusal                 error
	hops                    []dataplane.NextHop
	arrivals                []arrival
	departures              []time.Time
	payloads                [][]byte
	readings                int
}

func returnIt(_ dataplane.NextHop, payload []byte) [][]byte { return [][]byte{payload} }
func dropIt(dataplane.NextHop, []byte) [][]byte             { return nil }

func onNetwork(t *testing.T, config Config, body func(n *network)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		log, logs := test.NewNullLogger()
		n := &network{t: t, logs: logs, answer: returnIt, delay: ms, hops: []dataplane.NextHop{{Interface: 1}}}
		n.Prober = start(config, n, func(policy.Segment) ([]dataplane.NextHop, error) {
			n.mu.Lock()
			defer n.mu.Unlock()
			return n.hops, nil
		}, log)
		defer n.Close()
		body(n)
	})
}

func (n *network) port() uint16        { return 0xc123 }
func (n *network) expect(uint16) error { return nil }
func (n *network) close()              {}

func (n *network) wait(stall *time.Duration) {
	n.mu.Lock()
	d := *stall
	*stall = 0
	n.mu.Unlock()
	time.Sleep(d)
}

func (n *network) send(hop dataplane.NextHop, _ uint16, packet []byte, _ bool) error {
	n.wait(&n.stallSend)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refusal != nil {
		return n.refusal
	}
	payload := slices.Clone(packet[len(packet)-echoSize:])
	if order.Uint16(payload[2:]) == sbfdPort && order.Uint16(payload[4:]) == udpSize+sbfdSize {
		payload = payload[udpSize:]
	}
	if n.passes != nil && !n.passes(packet) {
		return nil
	}
	n.departures, n.payloads = append(n.departures, time.Now()), append(n.payloads, payload)
	for _, reply := range n.answer(hop, slices.Clone(payload)) {
		n.arrivals = append(n.arrivals, arrival{time.Now().Add(n.delay), reply, len(payload) == sbfdSize})
	}
	return nil
}

func (n *network) receive(each func(reply)) {
	n.mu.Lock()
	n.readings++
	for len(n.arrivals) > 0 && time.Since(n.arrivals[0].at) >= 0 {
		each(reply{payload: n.arrivals[0].payload, fromReflector: n.arrivals[0].fromReflector, age: time.Since(n.arrivals[0].at)})
		n.arrivals = n.arrivals[1:]
	}
	n.mu.Unlock()
	n.wait(&n.stallReceive)
}

func (n *network) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

func (n *network) answerWith(answer func(dataplane.NextHop, []byte) [][]byte) {
	n.locked(func() { n.answer = answer })
}

// probe starts list 1 and lets it settle.
func (n *network) probe() {
	n.t.Helper()
	n.Update(nil, []policy.Probe{testProbe(1)})
	n.quiet(time.Second)
}

// quiet fails if any verdict is passed in the time given.
func (n *network) quiet(d time.Duration) {
	n.t.Helper()
	time.Sleep(d)
	if verdicts := n.Verdicts(); len(verdicts) > 0 {
		n.t.Fatalf("unexpected verdicts %+v", verdicts)
	}
}

// verdict waits for the next one, which must come in the span given.
func (n *network) verdict(least, most time.Duration) Verdict {
	n.t.Helper()
	began, limit := time.Now(), time.After(most+1)
	for {
		select {
		case <-limit:
			n.t.Fatalf("no verdict within %s; %+v", most, n.stats())
		case <-n.Wake():
		}
		if verdicts := n.Verdicts(); len(verdicts) > 0 {
			if took := time.Since(began); took < least {
				n.t.Fatalf("%+v came after %s, before %s", verdicts, took, least)
			}
			return verdicts[0]
		}
	}
}

func (n *network) stats() Stats {
	stats, _ := n.Stats(1)
	return stats
}
