package bgp

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// dryRun prepares the rig's configuration, runs meanwhile, and aborts.
func (r *rig) dryRun(meanwhile func()) {
	r.t.Helper()
	var abort func()
	r.must(onLoop(r, func() error {
		change, err := r.speaker.Prepare(r.config)
		abort = change.Abort
		return err
	}))
	meanwhile()
	abort()
}

func TestAPreparedChangeDoesNotShow(t *testing.T) {
	r := newRig(t, 2).start()
	n := r.connect(1)
	running := r.config
	r.config.ListenPort++
	r.config.Neighbors = []Neighbor{{Address: r.address(2), ASN: ownAS, Passive: true, MD5Key: "new"}}
	next := r.config.Listen().String()
	r.dryRun(func() {
		if _, err := net.Dial("tcp", next); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("the new port: %v", err)
		}
		r.config = running
		r.connect(2).send(named("two", 2, 1))
	})
	n.send(named("one", 1, 1))
	r.holds("one", "two")
	wantEqual(t, uint64(1), r.status(1).Counters.Sessions)
	freed, err := net.Listen("tcp", next)
	r.must(err)
	freed.Close()
}

func TestAKeyThatTheKernelRefusesFailsInPrepare(t *testing.T) {
	r := newRig(t, 1).start()
	running := r.config
	neighbors := append(slices.Clone(running.Neighbors), Neighbor{Address: r.address(2), ASN: ownAS, MD5Key: Secret(strings.Repeat("k", unix.TCP_MD5SIG_MAXKEYLEN+1))})
	neighbors[0].MD5Key = "good"
	listening, dialing := running, Config{ASN: ownAS, RouterID: running.RouterID, Neighbors: neighbors[1:]}
	listening.Neighbors = neighbors
	for _, config := range []Config{listening, dialing} {
		r.config = config
		if err := fmt.Sprint(r.reconfigure()); !strings.Contains(err, "md5_key_file: cannot set the TCP-MD5 key for "+r.address(2).String()) {
			t.Errorf("got %s", err)
		}
	}
	r.config = running
	r.connect(1)
}

func TestOneAddressOnTwoLinksSharesTheListenersKey(t *testing.T) {
	r := newRig(t, 1).start()
	r.config.ListenAddress = addr("::1")
	r.config.Neighbors = []Neighbor{
		{Address: addr("fe80::9%none0"), ASN: ownAS, Passive: true, MD5Key: "one"},
		{Address: addr("fe80::9%none1"), ASN: ownAS, Passive: true},
	}
	if err := fmt.Sprint(r.reconfigure()); !strings.Contains(err, "fe80::9%none0 and fe80::9%none1 differ in md5_key_file") {
		t.Errorf("got %s", err)
	}
	r.config.ListenAddress = addr("fe80::1%none0")
	r.must(r.reconfigure())
	wantEqual(t, "bgp.listen_address and listen_port: not listening on [fe80::1%none0]:17900 yet: there is no interface none0", r.speaker.Problem())
}
