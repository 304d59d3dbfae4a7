package listen

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sirupsen/logrus/hooks/test"
	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/internal/txn"
)

const patience = 30 * time.Second

// TestMain runs the tests again in a network namespace of their own. A
// listener's timers run on any thread, so the whole process must be in it.
func TestMain(m *testing.M) {
	const inside = "PCCD_TEST_IN_NAMESPACE"
	if os.Getenv(inside) != "" {
		if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
			panic(err)
		}
		os.Exit(m.Run())
	}
	command := exec.Command("/proc/self/exe", os.Args[1:]...)
	command.Env = append(os.Environ(), inside+"=1")
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		command.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		command.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	}
	if err := command.Run(); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("want an error with %q, got %v", phrase, err)
		}
	}
}

// server tells each client its name.
type server struct {
	*Listener
	t    *testing.T
	logs *test.Hook
}

func newServer(t *testing.T, name string) *server {
	log, logs := test.NewNullLogger()
	s := &server{New(Keys{Address: name}, log), t, logs}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			conn, err := s.Accept()
			if err != nil {
				return
			}
			_, _ = io.WriteString(conn, name)
			conn.Close()
		}
	}()
	t.Cleanup(func() {
		s.Close()
		<-done
	})
	return s
}

// at takes "" for off.
func at(address string) Settings {
	if address == "" {
		return Settings{}
	}
	return Settings{Address: netip.MustParseAddrPort(address)}
}

func (s *server) move(address string) *server {
	s.t.Helper()
	must(s.t, txn.Apply(s.Prepare(at(address))))
	return s
}

// awaitProblem takes "" for none.
func (s *server) awaitProblem(phrase string) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		problem := s.Problem()
		if strings.Contains(problem, phrase) && (problem == "") == (phrase == "") {
			return
		}
		if time.Now().After(deadline) {
			s.t.Fatalf("the problem is %q, want %q", problem, phrase)
		}
	}
}

func (s *server) events() (events []string) {
	for _, entry := range s.logs.AllEntries() {
		events = append(events, fmt.Sprint(entry.Data["event"]))
	}
	return events
}

// answer is the name of the server at an address, or "" if the connection is refused.
func answer(t *testing.T, address string) string {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, patience)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return ""
	}
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	name, err := io.ReadAll(conn)
	must(t, err)
	return string(name)
}

func wantAnswer(t *testing.T, address, want string) {
	t.Helper()
	if got := answer(t, address); got != want {
		t.Fatalf("%s answers %q, want %q", address, got, want)
	}
}

// addLink makes a link that is down.
func addLink(t *testing.T, name string) netlink.Link {
	t.Helper()
	link := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}, PeerName: name + "-peer"}
	must(t, netlink.LinkAdd(link))
	t.Cleanup(func() { _ = netlink.LinkDel(link) }) // The test may have deleted it.
	return link
}

func addAddress(t *testing.T, link netlink.Link, prefix string, flags int) {
	t.Helper()
	address, err := netlink.ParseAddr(prefix)
	must(t, err)
	address.Flags = flags
	must(t, netlink.AddrReplace(link, address))
}

func setUp(t *testing.T, link netlink.Link) {
	t.Helper()
	peer, err := netlink.LinkByName(link.Attrs().Name + "-peer")
	must(t, err)
	must(t, errors.Join(netlink.LinkSetUp(link), netlink.LinkSetUp(peer)))
}
