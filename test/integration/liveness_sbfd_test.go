package integration

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

// sbfdReflector runs the reflector of RFC 7880 section 7.2 on the tail, with the
// discriminator 192.0.2.14. It answers AdminDown while the result is set.
func sbfdReflector(t *testing.T, l *lab.Lab) (outOfService *atomic.Bool) {
	var conn net.PacketConn
	l.Tail.SetSysctl("net/ipv4/conf/*/route_localnet", "1")
	l.Tail.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", "[::]:7784")
		return err
	})
	outOfService, done := new(atomic.Bool), make(chan struct{})
	t.Cleanup(func() { conn.Close(); <-done })
	go func() {
		defer close(done)
		// Your Discriminator, 100 ms to send, and 0 to receive and to echo.
		want, request := []byte{192, 0, 2, 14, 0x00, 0x01, 0x86, 0xa0, 0, 0, 0, 0, 0, 0, 0, 0}, make([]byte, 64)
		for {
			size, from, err := conn.ReadFrom(request)
			if err != nil {
				return
			}
			// Version 1; Down or Up, with Demand; multiplier 10; length 24.
			if size != 24 || request[0] != 0x20 || request[1]&^0x80 != 0x42 || request[2] != 10 || request[3] != 24 || !bytes.Equal(request[8:24], want) {
				t.Errorf("%s sent %x", from, request[:size])
				return
			}
			state := byte(0xc0)
			if outOfService.Load() {
				state = 0
			}
			reply := slices.Concat([]byte{0x20, state, request[2], 24}, request[8:12], request[4:8], request[12:16], []byte{0, 0, 0x03, 0xe8, 0, 0, 0, 0})
			if _, err := conn.WriteTo(reply, from); err != nil {
				return
			}
		}
	}()
	return outOfService
}

func TestLivenessSBFD(t *testing.T) {
	t.Parallel()
	lab.EachMode(t, func(t *testing.T, mode lab.Mode) {
		l, lists := lab.New(t), aToB(mode, 1, 1)
		outOfService := sbfdReflector(t, l)
		// The reflector is a process too, and a busy machine may keep it waiting.
		config := `liveness: {interval: 100ms, multiplier: 10, hold_down: 0, without_reverse: sbfd,
  sbfd_reflectors: {endpoint: "fc00:e::1", discriminator: 192.0.2.14}}` + "\n" + steered(policyOf(100, lists))
		if mode.MPLS {
			// Linux delivers no IPv6 packet to ::ffff:127.0.0.1, so the policy is IPv4.
			config = strings.ReplaceAll(strings.Replace(config, "fc00:e::1", "fc00:e::2", 1), "fc00:e::1", "192.0.2.14")
		}
		d := l.StartDaemon(mode, config)
		if list := awaitProbed(t, d, 1, answering); list.Liveness.Mode != "sbfd" || list.Liveness.RTT <= 0 {
			t.Errorf("a sound list shows %+v", list)
		}
		restore := livenessFault(l, mode)
		awaitProbed(t, d, 1, silenced)
		wantSplit(t, l.Send(lab.Flows(lab.Destination4, 400)), lists[1:].split())
		restore()
		awaitProbed(t, d, 1, answering)
		wantSplit(t, l.Send(lab.Flows(lab.Destination4, 400)), lists.split())

		outOfService.Store(true)
		lab.Eventually(t, func() error {
			if policy := d.Policy(100); policy.Up || !strings.Contains(policy.Path("static").Reason, "out of service") {
				return fmt.Errorf("with the reflector out of service the policy is %+v", policy)
			}
			return nil
		})
	}, withoutXDP...)
}
