package labpce

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/pccd/pccd/pcep"
)

// maxConnections bounds the connections that may be opening or open at once.
const maxConnections = 16

// serve hands the player a session for each connection of one PCC, until ctx ends.
func (p *player) serve(ctx context.Context, l *Listener) {
	var (
		connections sync.WaitGroup
		slots       = make(chan struct{}, maxConnections)
		current     currentConn
	)
	defer connections.Wait()
	for {
		tcp, err := l.acceptTCP(ctx)
		if err != nil {
			p.fail(err)
			return
		}
		select {
		case slots <- struct{}{}:
			connections.Go(func() {
				p.attend(ctx, tcp, &current)
				<-slots
			})
		default:
			tcp.Close()
		}
	}
}

// currentConn is the connection of the one PCC that the scenario is for.
type currentConn struct {
	mu   sync.Mutex
	conn *Conn
}

// replace makes c the current connection, unless another PCC holds a live one.
// The same PCC's old connection is dropped: it may be dead without our knowing.
func (cur *currentConn) replace(c *Conn) bool {
	cur.mu.Lock()
	defer cur.mu.Unlock()
	if old := cur.conn; old != nil {
		select {
		case <-old.closed:
		default:
			if old.PeerAddr() != c.PeerAddr() {
				return false
			}
			old.Drop()
		}
	}
	cur.conn = c
	return true
}

// attend sees one connection through from its Open to its end.
func (p *player) attend(ctx context.Context, tcp net.Conn, current *currentConn) {
	c, err := Handshake(ctx, tcp, p.scenario.open())
	if _, refused := errors.AsType[pcep.ErrorCode](err); refused && !errors.Is(err, ErrSessionLost) && !errors.Is(err, pcep.ErrSecondSession) {
		p.fail(err)
		return
	}
	if err != nil {
		if ctx.Err() == nil {
			p.out.printf("%v", err)
		}
		return
	}
	if !current.replace(c) {
		p.out.printf("turned away %v: a scenario is for one PCC", c.PeerAddr())
		c.Close()
		return
	}
	p.out.printf("session up with %v: %s", c.PeerAddr(), describeOpen(c.PeerOpen))
	names := map[uint32]string{}
	s := NewSession(c, func(m pcep.Message) {
		p.out.message(m, names)
		p.answerRequests(c, m)
	})
	defer context.AfterFunc(ctx, c.Close)()
	select {
	case p.sessions <- s:
	case <-s.Done():
	}
	_ = s.wait(context.Background(), func() bool { return len(s.stray) > 0 }) // ends with the session at the latest
	if stray := s.StrayErrors(); len(stray) > 0 {
		// Not wrapped: it must not pass for the answer that a step expects.
		p.fail(errors.New("the PCC sent an error that names no request: " + stray[0].Error()))
	}
	<-s.Done()
	if ctx.Err() == nil {
		p.out.printf("%v; waiting for the PCC to return", s.Err())
	}
}

func (p *player) answerRequests(c *Conn, m pcep.Message) {
	if m.Type != pcep.MsgRequest {
		return
	}
	for _, request := range m.Entries() {
		if request.Err != nil {
			p.fail(fmt.Errorf("the PCC sent a faulty request: %s", request.Err.Error()))
			return
		}
		reply := p.scenario.answer(request)
		p.out.message(reply, nil)
		if err := c.Send(reply); err != nil && !errors.Is(err, ErrSessionLost) {
			p.fail(err)
		}
	}
}
