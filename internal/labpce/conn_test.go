package labpce

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/pccd/pccd/pcep"
)

// pair connects a PCC that sends the given bytes after its Open and Keepalive.
func pair(t *testing.T, open *pcep.Open, pccOpen *pcep.Open, then string) (*Conn, *pcep.Reader) {
	t.Helper()
	l := must(Listen("127.0.0.1:0"))
	defer l.Close()
	tcp := must(net.Dial("tcp", l.Addr().String()))
	t.Cleanup(func() { tcp.Close() })
	hello := must(pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{pccOpen}}.MarshalBinary())
	must(tcp.Write(append(hello, "\x20\x02\x00\x04"+then...)))
	c := must(Handshake(t.Context(), must(l.acceptTCP(t.Context())), open))
	t.Cleanup(c.Drop)
	r := pcep.NewReader(tcp)
	equal(t, []pcep.MessageType{pcep.MsgOpen, pcep.MsgKeepalive}, []pcep.MessageType{must(r.Read()).Type, must(r.Read()).Type})
	return c, r
}

func TestKeepalivesAreSent(t *testing.T) {
	t.Parallel()
	_, pcc := pair(t, &pcep.Open{Keepalive: 1, DeadTimer: 4}, &pcep.Open{}, "")
	equal(t, pcep.MsgKeepalive, must(pcc.Read()).Type)
}

func TestASilentOrGarbledPCCIsToldWhy(t *testing.T) {
	t.Parallel()
	for then, want := range map[string]string{"": "2007000c0f10000800000002", "HTTP": "2007000c0f10000800000003"} {
		c, pcc := pair(t, nil, &pcep.Open{Keepalive: 1, DeadTimer: 1}, then)
		_, err := c.Read()
		equal(t, true, errors.Is(err, ErrSessionLost))
		equal(t, want, hexOf(must(pcc.Read())))
	}
}

func TestAcceptEndsWithItsContext(t *testing.T) {
	l := must(Listen("127.0.0.1:0"))
	defer l.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := l.acceptTCP(ctx)
	equal(t, true, errors.Is(err, context.Canceled))
}

func TestAPCCThatRefusesOurOpenFailsTheScenario(t *testing.T) {
	g := start(t, initiateGold, Options{})
	tcp := must(net.Dial("tcp", g.listener.Addr().String()))
	defer tcp.Close()
	must(strings.NewReader("\x20\x06\x00\x0c\x0d\x10\x00\x08\x00\x00\x01\x03").WriteTo(tcp))
	g.ends("the PCC refused: session parameters unacceptable and not negotiable (1/3)")
}
