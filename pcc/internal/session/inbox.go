package session

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcep"
)

// requestsPerVisit bounds one visit to the loop, so that a failover never waits
// long behind it.
const requestsPerVisit = 64

// ErrLater leaves a request at the head of the inbox until the next turn.
var ErrLater = errors.New("later")

// inbound is a message from a PCE, or the fault that ended its session.
type inbound struct {
	message   pcep.Message
	entries   []pcep.Entry
	end       error
	endsBatch bool

	// served counts the entries that are done.
	served int
	// messageErr refuses all the entries, and is known once validated is set.
	validated  bool
	messageErr error
}

func (p *Peer) deliver(batch []*inbound) {
	p.session.inbox = append(p.session.inbox, batch...)
	p.Serve()
}

// HasInput reports whether [Peer.Serve] has more to do.
func (p *Peer) HasInput() bool { return p.IsUp() && len(p.session.inbox) > 0 }

// Serve works through a part of the inbox, in order.
func (p *Peer) Serve() {
	for budget := requestsPerVisit; p.HasInput(); budget-- {
		s := p.session
		in := s.inbox[0]
		if !s.closing {
			if budget <= 0 {
				return
			}
			if err := p.serveNext(in); err != nil {
				return
			}
		}
		if !s.closing && in.hasRequestsLeft() {
			continue
		}
		s.inbox[0] = nil
		s.inbox = s.inbox[1:]
		if in.endsBatch {
			<-s.tickets
		}
	}
}

func (in *inbound) hasRequestsLeft() bool {
	kind := in.message.Type
	return (kind == pcep.MsgInitiate || kind == pcep.MsgUpdate || kind == pcep.MsgReply) && in.served < len(in.entries)
}

// serveNext serves a message, or one request of it. Its only error is [ErrLater].
func (p *Peer) serveNext(in *inbound) error {
	switch {
	case in.end != nil:
		p.end(in.end)
	case in.served == 0 && hasMisplacedBinding(in.message):
		p.end(link.Closing(pcep.CloseMalformed, fmt.Errorf("a %v has a TE-PATH-BINDING TLV", in.message.Type)))
	case in.hasRequestsLeft():
		return p.serveRequest(in)
	case in.message.Type != pcep.MsgKeepalive:
		p.onMessage(in.message)
	}
	return nil
}

func (p *Peer) serveRequest(in *inbound) error {
	e := &in.entries[in.served]
	if !in.validated {
		in.validated = true
		in.messageErr = p.peers.events.Validate(p, in.message.Type, in.entries)
	}
	err := in.messageErr
	if err == nil {
		err = p.peers.events.Request(p, in.message.Type, e)
	}
	if errors.Is(err, ErrLater) {
		return ErrLater
	}
	if err != nil {
		p.refuse(e, err)
	}
	in.served++
	return nil
}

// hasMisplacedBinding applies RFC 9604 section 5.
func hasMisplacedBinding(m pcep.Message) bool {
	return slices.ContainsFunc(m.Objects, func(object pcep.Object) bool {
		_, found := pcep.Find[pcep.Binding](pcep.TLVs(object))
		class, _ := object.Kind()
		return found && m.Type != pcep.MsgError && (class != pcep.ClassLSP || m.Type != pcep.MsgUpdate && m.Type != pcep.MsgInitiate)
	})
}

// onMessage takes the messages that are not about LSPs or paths.
func (p *Peer) onMessage(m pcep.Message) {
	switch m.Type {
	case pcep.MsgError:
		p.onError(m)
	case pcep.MsgNotify:
		p.onNotification(m)
	case pcep.MsgOpen:
		p.refuse(&pcep.Entry{}, pcep.ErrSecondSession.Errorf("an Open arrived in a session that is up"))
	default:
		err := pcep.ErrUnknownMessage.Errorf("%v", m.Type)
		if m.Type.Known() {
			err = pcep.ErrUnknownMessage.Errorf("only a PCC sends a %v, so the peer is not a PCE", m.Type)
		}
		p.refuse(&pcep.Entry{}, err)
		if isFifth := p.session.unknownMessages.add(); isFifth {
			p.end(link.Closing(pcep.CloseUnknownMessages, fmt.Errorf("five unknown messages in a minute; the last: %w", err)))
		}
	}
}

func (p *Peer) onError(m pcep.Message) {
	object, ok := pcep.Find[*pcep.ErrorObject](m.Objects)
	if !ok {
		p.Warn("the PCE sent a PCErr without a PCEP-ERROR object")
		return
	}
	var srpID uint32
	if srp, ok := pcep.Find[*pcep.SRP](m.Objects); ok {
		srpID = srp.ID
	}
	reason := object.Code.Error()
	if about, ok := pcep.Find[*pcep.LSP](m.Objects); ok {
		reason = fmt.Sprintf("%s: PLSP-ID %d", reason, about.ID)
	}
	p.journal.logError(directionReceived, object.Code, srpID, reason, "a PCE reports an error")
	p.rejectRequests(m, "refused the path request: "+reason)
}

func (p *Peer) rejectRequests(m pcep.Message, what string) {
	for rp := range pcep.All[*pcep.RP](m.Objects) {
		p.peers.events.Rejected(p, rp.RequestID, what)
	}
}

func (p *Peer) onNotification(m pcep.Message) {
	var last pcep.NotificationCode
	for notification := range pcep.All[*pcep.Notification](m.Objects) {
		last = notification.Code
		switch last {
		case pcep.NotifyOverloaded:
			p.startOverload(notification)
		case pcep.NotifyOverloadOver:
			p.endOverload()
		}
	}
	if last != 0 && last != pcep.NotifyOverloadOver {
		p.journal.logError(directionReceived, 0, 0, last.String(), "a PCE sent a notification")
	}
	if last == pcep.NotifyPCECancels {
		p.rejectRequests(m, "cancelled the path request")
	}
}

// tlvOverloadDuration says for how many seconds (RFC 5440 section 7.14).
const tlvOverloadDuration = 2

func (p *Peer) startOverload(notification *pcep.Notification) {
	s, alarms := p.session, p.peers.loop.Alarms
	s.overloaded = true
	alarms.Cancel(&s.overloadEnd)
	if tlv, _ := pcep.Find[pcep.UnknownTLV](notification.TLVs); tlv.Type == tlvOverloadDuration && len(tlv.Value) == 4 {
		wait := time.Duration(binary.BigEndian.Uint32(tlv.Value)) * time.Second
		s.overloadEnd = alarms.Set(time.Now().Add(wait), p.endOverload)
	}
}

func (p *Peer) endOverload() {
	p.peers.loop.Alarms.Cancel(&p.session.overloadEnd)
	if p.session.overloaded {
		p.session.overloaded = false
		p.peers.events.OverloadEnded(p)
	}
}
