package bgp

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus/hooks/test"
)

// listen makes neighbor 1 one that pccd dials, and returns its accept.
func (r *rig) listen() func() *remote {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(r.address(1), testPort)))
	r.must(err)
	r.t.Cleanup(func() { listener.Close() })
	r.config.Neighbors[0].Passive = false
	r.config.Neighbors[0].Port = testPort
	return func() *remote {
		r.must(listener.SetDeadline(time.Now().Add(patience)))
		conn, err := listener.Accept()
		r.must(err)
		return r.adopt(conn, 1)
	}
}

func TestWhatPCCDSends(t *testing.T) {
	r := newRig(t, 1)
	accept := r.listen()
	r.config.Neighbors[0].LocalAddress = r.address(101)
	r.start()
	ourOpen := func(restartFlags string) string {
		return "04 5ba0 005a c0000264" + sized(1, "02", sized(1, "4104 fa56ea01", policyFamilies, "0104 00010001 0506 000100010002 0104 00020001",
			"4012", restartFlags, "078 00014980 00024980 00010180 00020180"))
	}
	n := accept()
	wantEqual(t, r.address(101), n.RemoteAddr().(*net.TCPAddr).AddrPort().Addr())
	n.expect(1, ourOpen("4"))
	n.establish(policyFamilies).send(named("p", 100, 1))
	n.expect(2, "0000 0006 800f03 000149")
	n.expect(2, "0000 0006 800f03 000249")
	r.stop()
	n.expect(3, "0602")

	r.start()
	accept().expect(1, ourOpen("c"))
}

func TestRefusedOpens(t *testing.T) {
	r := newRig(t, 1).start()
	for _, test := range []struct {
		open                 []byte
		notification, reason string
	}{
		{open(ownAS, 0, "192.0.2.1", everyFamily), "0206", "sent unacceptable hold time (2/6): with hold time 0 a dead neighbor's paths would stay for ever"},
		{open(64999, 90, "192.0.2.1", everyFamily), "0202", "sent bad peer AS (2/2): the neighbor is in AS 64999, not 4200000001"},
		{open(ownAS, 90, ownID, everyFamily), "0203", "sent bad BGP identifier (2/3): the neighbor's router ID is 192.0.2.100 and ours is 192.0.2.100"},
		{open(ownAS, 90, "0.0.0.0", everyFamily), "0203", "sent bad BGP identifier (2/3): the neighbor's router ID is 0.0.0.0"},
		{open(ownAS, 90, "192.0.2.1", "0104 00010080"), "0207" + everyFamily,
			"sent unsupported capability (2/7): the neighbor offers none of the families [ipv4-sr-policy ipv6-sr-policy ipv4-unicast ipv6-unicast]"},
		{[]byte("GET / HTTP/1.1\r\nHost: x\r\n\r\n"), "0101", "sent connection not synchronized (1/1): the marker is not all ones"},
		{message(4, ""), "0501", "sent finite state machine error (5/1)"},
	} {
		n := r.dial(1)
		n.write(test.open)
		n.expect(3, test.notification)
		r.awaitError(1, test.reason)
	}
	r.connect(1).send(named("welcome at once", 100, 1))
	r.holds("welcome at once")
}

func TestAnUnconfiguredNeighborIsRefused(t *testing.T) {
	r := newRig(t, 1)
	r.config.Neighbors[0].LocalAddress = r.address(101)
	r.start()
	for _, host := range []int{9, 1} {
		if _, err := r.dial(host).Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("host %d got %v", host, err)
		}
	}
}

func TestASilentNeighborIsLostAndDialedAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1)
	accept := r.listen()
	r.start()
	n := accept()
	// Half a message follows the route.
	n.write(open(ownAS, 3, "192.0.2.1", everyFamily), message(4, ""), message(2, named("p", 100, 1)), message(2, named("q", 100, 2))[:40])
	r.comesToHold("p")
	n.expect(3, "0400")
	r.comesToHold()
	wantEqual(t, "sent hold timer expired (4/0)", r.status(1).LastError)
	accept().establish(everyFamily)
}

func TestCollisionKeepsTheConnectionOfTheHigherID(t *testing.T) {
	for _, test := range []struct {
		routerID                  string
		inboundFirst, inboundWins bool
	}{{"192.0.2.1", true, false}, {"192.0.2.1", false, false}, {"192.0.2.200", true, true}, {"192.0.2.200", false, true}} {
		r := newRig(t, 1)
		accept := r.listen()
		r.start()
		connections := map[bool]*remote{false: accept(), true: r.dial(1)}
		connections[test.inboundFirst].write(open(ownAS, 90, test.routerID, everyFamily))
		connections[test.inboundFirst].expect(4, "")
		connections[!test.inboundFirst].write(open(ownAS, 90, test.routerID, everyFamily))
		connections[!test.inboundWins].expect(3, "0607")
		connections[test.inboundWins].write(message(4, ""))
		connections[test.inboundWins].send(named("p", 100, 1))
		r.holds("p")
	}
}

func TestASecondConnectionDoesNotDisturbASession(t *testing.T) {
	r := newRig(t, 1).start()
	n, second := r.connect(1), r.dial(1)
	second.write(second.open(everyFamily))
	second.expect(3, "0607")
	n.write(message(5, "00020049"))
	n.send(named("p", 100, 1))
	r.holds("p")
	wantEqual(t, "", r.status(1).LastError)
}

func TestMessagesMaySplitAnywhere(t *testing.T) {
	r := newRig(t, 1).start()
	n := r.connect(1)
	for _, b := range message(2, named("p", 100, 1)) {
		n.write([]byte{b})
	}
	n.write(message(3, "0602 03 627965"))
	r.awaitError(1, `received administrative shutdown (6/2): "bye"`)
	wantEqual(t, uint64(1), r.status(1).Counters.Updates)
}

func TestTrace(t *testing.T) {
	r := newRig(t, 1)
	hook := test.NewLocal(r.log)
	n := r.start().connect(1)
	n.send(named("unseen", 100, 1))
	r.speaker.SetTrace(true)
	n.send(named("seen", 100, 1))
	var traced string
	for _, entry := range hook.AllEntries() {
		traced += fmt.Sprint(entry.Data["decoded"])
	}
	if !strings.Contains(traced, `name "seen"`) || strings.Contains(traced, "unseen") {
		t.Errorf("the trace is %s", traced)
	}
}

func TestTheKeyIsNotPrinted(t *testing.T) {
	neighbor := Neighbor{MD5Key: "hunter2"}
	encoded, err := json.Marshal(neighbor)
	if text := fmt.Sprintf("%v %+v %#v %s %v", neighbor, neighbor, neighbor, encoded, err); strings.Contains(text, "hunter2") {
		t.Error(text)
	}
}

func TestThePortIsLeftToOthersUnlessNeeded(t *testing.T) {
	active, passive := []Neighbor{{}}, []Neighbor{{}, {Passive: true}}
	for i, test := range []struct {
		config Config
		port   uint16
	}{
		{Config{Neighbors: active}, 0},
		{Config{ListenPort: 1790}, 0},
		{Config{Neighbors: passive}, 179},
		{Config{Neighbors: active, ListenAddress: addr(ownID)}, 179},
		{Config{Neighbors: active, ListenPort: 1790}, 1790},
	} {
		if got := test.config.Listen().Port(); got != test.port {
			t.Errorf("case %d listens on port %d, not %d", i, got, test.port)
		}
	}
}
