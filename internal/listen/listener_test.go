package listen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/internal/txn"
)

var (
	clients = []string{"127.0.0.1:7001", "127.0.0.2:7001", "[::1]:7001", "127.0.0.1:7002"}
	// reachable says which of the clients' addresses a listener has.
	reachable = map[string][]string{
		"":                        nil,
		"127.0.0.1:7001":          clients[:1],
		"[::ffff:127.0.0.1]:7001": clients[:1],
		"127.0.0.2:7001":          clients[1:2],
		"[::1]:7001":              clients[2:3],
		"[::1%lo]:7001":           clients[2:3],
		"0.0.0.0:7001":            clients[:2],
		"[::]:7001":               clients[:3],
		"127.0.0.1:7002":          clients[3:],
		"192.0.2.1:7001":          nil,
		"[fe80::1%none]:7001":     nil,
	}
)

// wantServed checks that each server answers at its address, and nobody elsewhere.
func wantServed(t *testing.T, addresses map[string]string) {
	t.Helper()
	for _, client := range clients {
		want := ""
		for name, address := range addresses {
			if slices.Contains(reachable[address], client) {
				want = name
			}
		}
		if got := answer(t, client); got != want {
			t.Fatalf("with %v, %s answers %q, want %q", addresses, client, got, want)
		}
	}
}

func openFiles(t *testing.T) int {
	t.Helper()
	files, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(files)
}

func TestEveryMove(t *testing.T) {
	s := newServer(t, "a")
	wantServed(t, nil)
	before := openFiles(t)
	for from := range reachable {
		for to := range reachable {
			s.move(from)
			change, err := s.Prepare(at(to))
			must(t, err)
			wantServed(t, map[string]string{"a": from})
			change.Abort()
			wantServed(t, map[string]string{"a": from})
			s.move(to)
			wantServed(t, map[string]string{"a": to})
			if absent := to != "" && reachable[to] == nil; absent != (s.Problem() != "") {
				t.Fatalf("from %q to %q: the problem is %q", from, to, s.Problem())
			}
		}
	}
	s.move("")
	if after := openFiles(t); after > before {
		t.Errorf("%d files are open, and %d were", after, before)
	}
}

// This covers swapping ports, taking one that the other gives up, and asking for the same.
func TestEveryMoveOfTwoListeners(t *testing.T) {
	addresses := []string{"", "127.0.0.1:7001", "[::1]:7001", "0.0.0.0:7001", "[::]:7001", "127.0.0.1:7002"}
	var pairs []map[string]string
	for _, a := range addresses {
		for _, b := range addresses {
			pairs = append(pairs, map[string]string{"a": a, "b": b})
		}
	}
	clash := func(pair map[string]string) bool {
		return slices.ContainsFunc(reachable[pair["a"]], func(client string) bool { return slices.Contains(reachable[pair["b"]], client) })
	}
	a, b := newServer(t, "a"), newServer(t, "b")
	apply := func(pair map[string]string) error {
		var both txn.Transaction
		defer both.Abort()
		for _, s := range []*server{a, b} {
			if err := both.Add(s.Prepare(at(pair[s.keys.Address]))); err != nil {
				return err
			}
		}
		both.Commit()
		return nil
	}
	for _, from := range slices.DeleteFunc(slices.Clone(pairs), clash) {
		for _, to := range pairs {
			must(t, apply(from))
			err := apply(to)
			if clash(to) {
				wantError(t, err, "b: cannot listen on "+to["b"], "a asks for "+to["a"])
				wantServed(t, from)
			} else {
				must(t, err)
				wantServed(t, to)
			}
		}
	}
	if events := append(a.events(), b.events()...); len(events) > 0 {
		t.Errorf("a listener had to wait: %v", events)
	}
}

func foreignListener(t *testing.T, network, address string, reusePort int) {
	t.Helper()
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, reusePort)) })
	}}
	listener, err := config.Listen(context.Background(), network, address)
	must(t, err)
	t.Cleanup(func() { listener.Close() })
}

func TestATakenPortIsRefused(t *testing.T) {
	for _, test := range []struct{ network, foreign, from, to string }{
		{"tcp", "127.0.0.1:7002", "127.0.0.1:7001", "127.0.0.1:7002"},
		{"tcp", "[::]:7002", "127.0.0.1:7001", "192.0.2.1:7002"},
		{"tcp", "[::]:7002", "127.0.0.1:7001", "[fe80::1%none]:7002"},
		// Our own socket is in the way as well.
		{"tcp", "127.0.0.2:7001", "127.0.0.1:7001", "0.0.0.0:7001"},
		{"tcp", "[::1]:7001", "127.0.0.1:7001", "[::]:7001"},
		{"tcp6", "[::]:7001", "127.0.0.1:7001", "[::]:7001"},
		{"tcp4", "0.0.0.0:7001", "[::1]:7001", "[::]:7001"},
	} {
		for reusePort := range 2 {
			t.Run(fmt.Sprint(test, reusePort), func(t *testing.T) {
				s := newServer(t, "the.key").move(test.from)
				foreignListener(t, test.network, test.foreign, reusePort)
				wantError(t, txn.Apply(s.Prepare(at(test.to))), "the.key", test.to, "address already in use")
				wantAnswer(t, test.from, "the.key")
			})
		}
	}
}

func TestAForeignSocketOfTheOtherFamilyIsNotInTheWay(t *testing.T) {
	s := newServer(t, "a").move("127.0.0.1:7001")
	foreignListener(t, "tcp6", "[::]:7001", 0)
	s.move("0.0.0.0:7001")
	wantAnswer(t, "127.0.0.2:7001", "a")
}

func TestAPreparedPortIsReserved(t *testing.T) {
	change, err := newServer(t, "a").Prepare(at("127.0.0.1:7001"))
	must(t, err)
	if _, err := net.Listen("tcp", "127.0.0.1:7001"); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("another listener got %v", err)
	}
	change.Abort()
	foreignListener(t, "tcp", "127.0.0.1:7001", 0)
}

func TestPortZero(t *testing.T) {
	s := newServer(t, "a").move("127.0.0.1:0")
	chosen := s.Address().String()
	for _, same := range []string{"127.0.0.1:0", "[::ffff:127.0.0.1]:0", chosen} {
		s.move(same)
		wantAnswer(t, chosen, "a")
	}
	other := newServer(t, "b").move("127.0.0.1:0")
	wantAnswer(t, other.Address().String(), "b")
}

func TestALinkLocalAddressNeedsAZone(t *testing.T) {
	wantError(t, txn.Apply(newServer(t, "a").Prepare(at("[fe80::1]:7001"))), "needs a zone")
}

func TestAnAddressComesAndGoes(t *testing.T) {
	for _, address := range []string{"192.0.2.1:7001", "[2001:db8::1]:7001"} {
		t.Run(address, func(t *testing.T) {
			host := netip.MustParseAddrPort(address).Addr()
			s := newServer(t, "the.key").move(address)
			s.awaitProblem("the.key: not listening on " + address + " yet: the address is on no interface")
			link := addLink(t, "eth0")
			setUp(t, link)
			addAddress(t, link, netip.PrefixFrom(host, 24).String(), unix.IFA_F_NODAD)
			s.awaitProblem("")
			wantAnswer(t, address, "the.key")
			must(t, netlink.LinkDel(link))
			s.awaitProblem("on no interface")
			if got, want := s.events(), []string{"listen.waiting", "listen.ready", "listen.waiting"}; !slices.Equal(got, want) {
				t.Errorf("the log has %v, want %v", got, want)
			}
			s.move("")
			s.awaitProblem("")
		})
	}
}

func TestATentativeAddressIsAwaited(t *testing.T) {
	link := addLink(t, "eth0")
	addAddress(t, link, "2001:db8::1/64", 0)
	s := newServer(t, "a").move("[2001:db8::1]:7001")
	s.awaitProblem("tentative")
	setUp(t, link)
	s.awaitProblem("")
	wantAnswer(t, "[2001:db8::1]:7001", "a")
}

func TestAZoneFollowsItsLink(t *testing.T) {
	const address = "[fe80::1%eth0]:7001"
	s := newServer(t, "a").move(address)
	s.awaitProblem("there is no interface eth0")
	create := func(name string) (netlink.Link, string) {
		link := addLink(t, name)
		setUp(t, link)
		addAddress(t, link, "fe80::1/64", unix.IFA_F_NODAD)
		return link, fmt.Sprintf("[fe80::1%%%d]:7001", link.Attrs().Index)
	}
	link, byIndex := create("eth0")
	_, onOtherLink := create("eth1")
	s.awaitProblem("")
	wantAnswer(t, byIndex, "a")
	wantAnswer(t, onOtherLink, "")

	// The link is replaced between two looks.
	ports.Lock()
	err := netlink.LinkDel(link)
	link, byIndex = create("eth0")
	ports.Unlock()
	must(t, err)
	for deadline := time.Now().Add(patience); answer(t, byIndex) != "a"; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the listener stays on the deleted link")
		}
	}

	for _, spelling := range []string{byIndex, address, "[::]:7001", address} {
		s.move(spelling)
		wantAnswer(t, byIndex, "a")
	}
	must(t, netlink.LinkDel(link))
	s.awaitProblem("there is no interface eth0")
}

// connectsWith reports whether a client with a TCP-MD5 key gets through. The
// kernel drops a segment with the wrong one, so a refusal is a timeout.
func connectsWith(t *testing.T, key string, wait time.Duration) bool {
	t.Helper()
	dialer := net.Dialer{Timeout: wait, Control: func(_, _ string, raw syscall.RawConn) error {
		if key == "" {
			return nil
		}
		return raw.Control(func(fd uintptr) { must(t, SetMD5Key(int(fd), netip.MustParseAddr("127.0.0.1"), key)) })
	}}
	conn, err := dialer.Dial("tcp", "127.0.0.1:7001")
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func TestMD5KeysChangeAtTheCommit(t *testing.T) {
	s := newServer(t, "a")
	withKey := func(address, key string) Settings {
		settings := at(address)
		settings.MD5Keys = map[netip.Addr]string{netip.MustParseAddr("::1"): "other"}
		if key != "" {
			settings.MD5Keys[netip.MustParseAddr("127.0.0.1")] = key
		}
		return settings
	}
	wantKey := func(right, wrong string) {
		t.Helper()
		if !connectsWith(t, right, patience) || connectsWith(t, wrong, 50*time.Millisecond) {
			t.Fatalf("want %q to connect, and not %q", right, wrong)
		}
	}
	current := "first"
	must(t, txn.Apply(s.Prepare(withKey("[::]:7001", current))))
	for _, next := range []struct{ address, key string }{{"[::]:7001", "second"}, {"127.0.0.1:7001", "third"}, {"127.0.0.1:7001", ""}} {
		wantError(t, txn.Apply(s.Prepare(withKey(next.address, strings.Repeat("x", 81)))), "TCP-MD5 key for 127.0.0.1")
		change, err := s.Prepare(withKey(next.address, next.key))
		must(t, err)
		wantKey(current, next.key)
		change.Commit()
		wantKey(next.key, current)
		current = next.key
	}
}

func TestACommitAfterCloseOpensNothing(t *testing.T) {
	s := newServer(t, "a")
	change, err := s.Prepare(at("127.0.0.1:7001"))
	must(t, err)
	s.Close()
	change.Commit()
	foreignListener(t, "tcp", "127.0.0.1:7001", 0)
}

func TestBroadcastAddressIsRefused(t *testing.T) {
	link := addLink(t, "eth0")
	setUp(t, link)
	addAddress(t, link, "192.0.2.1/25", 0)
	s := newServer(t, "the.key")
	_, err := s.Prepare(at("192.0.2.127:7001"))
	wantError(t, err, "the.key", "broadcast address")

	prohibited := &netlink.Route{Dst: netlink.NewIPNet(net.ParseIP("192.0.2.255")), Type: unix.RTN_PROHIBIT}
	must(t, netlink.RouteAdd(prohibited))
	t.Cleanup(func() { must(t, netlink.RouteDel(prohibited)) })
	s.move("192.0.2.255:7001").awaitProblem("on no interface")
}

func TestEventsNameOneKey(t *testing.T) {
	s := newServer(t, "the.address")
	s.keys.Port = "port"
	s.move("192.0.2.1:7001").awaitProblem("the.address and port: not listening")
	if fields := s.logs.LastEntry().Data; fields["event"] != "listen.waiting" || fields["key"] != "the.address" {
		t.Errorf("the event has %v", fields)
	}
}
