package pcc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pccd/pccd/pcc/internal/link"
	"github.com/pccd/pccd/pcep"
)

// inbound is a message from a PCE, or the fault that ended its session.
type inbound struct {
	message   pcep.Message
	entries   []pcep.Entry
	end       error
	endsBatch bool

	// served counts the entries that are done, and progress is that of the next.
	served   int
	progress progress
	// veto is a fault that refuses all the entries.
	vetted bool
	veto   error
}

// errLater leaves a request in the inbox until the next turn.
var errLater = errors.New("later")

func (c *Client) deliver(s *session, batch []*inbound) {
	s.inbox = append(s.inbox, batch...)
	c.serve(s)
}

// serve works through a part of the inbox, in order.
func (c *Client) serve(s *session) {
	for budget := requestsPerVisit; len(s.inbox) > 0; budget-- {
		in := s.inbox[0]
		switch {
		case s.closing:
		case budget == 0:
			return
		case in.end != nil:
			c.end(s, in.end)
		case in.served == 0 && hasMisplacedBinding(in.message):
			c.end(s, link.Closing(pcep.CloseMalformed, fmt.Errorf("a %v has a TE-PATH-BINDING TLV", in.message.Type)))
		case in.message.Type != pcep.MsgInitiate && in.message.Type != pcep.MsgUpdate && in.message.Type != pcep.MsgReply:
			c.onMessage(s, in.message)
		case !c.serveEntry(s, in):
			return
		case in.served < len(in.entries):
			continue
		}
		s.inbox[0], s.inbox = nil, s.inbox[1:]
		if in.endsBatch {
			<-s.tickets
		}
	}
}

// serveEntry reports false if the entry must wait.
func (c *Client) serveEntry(s *session, in *inbound) bool {
	e := &in.entries[in.served]
	if !in.vetted {
		in.vetted, in.veto = true, c.vetBindings(s, in)
	}
	err := in.veto
	switch {
	case err != nil:
	case in.message.Type == pcep.MsgInitiate:
		err = c.onInitiate(s, e, &in.progress)
	case in.message.Type == pcep.MsgUpdate:
		err = c.onUpdate(s, e)
	default:
		err = c.onReply(s, e)
	}
	if errors.Is(err, errLater) {
		return false
	}
	if err != nil {
		c.refuse(s, e, err)
	}
	in.served, in.progress = in.served+1, progress{}
	return true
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
func (c *Client) onMessage(s *session, m pcep.Message) {
	switch m.Type {
	case pcep.MsgKeepalive:
	case pcep.MsgError:
		c.onError(s, m)
	case pcep.MsgNotify:
		c.onNotification(s, m)
	case pcep.MsgOpen:
		c.refuse(s, &pcep.Entry{}, pcep.ErrSecondSession.Errorf("an Open arrived in a session that is up"))
	default:
		err := pcep.ErrUnknownMessage.Errorf("%v", m.Type)
		if m.Type.Known() {
			err = pcep.ErrUnknownMessage.Errorf("only a PCC sends a %v, so the peer is not a PCE", m.Type)
		}
		c.refuse(s, &pcep.Entry{}, err)
		if s.unknownMessages.isFifth() {
			c.end(s, link.Closing(pcep.CloseUnknownMessages, fmt.Errorf("five unknown messages in a minute; the last: %w", err)))
		}
	}
}

func (c *Client) onError(s *session, m pcep.Message) {
	object, ok := pcep.Find[*pcep.ErrorObject](m.Objects)
	if !ok {
		s.peer.noteTrouble("the PCE sent a PCErr without a PCEP-ERROR object")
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
	s.peer.note(directionReceived, object.Code, srpID, reason, "a PCE reports an error")
	c.abandonRequests(s, m, "refused the path request: "+reason)
}

// tlvOverloadDuration says for how many seconds (RFC 5440 section 7.14).
const tlvOverloadDuration = 2

func (c *Client) onNotification(s *session, m pcep.Message) {
	var last pcep.NotificationCode
	for notification := range pcep.All[*pcep.Notification](m.Objects) {
		switch last = notification.Code; last {
		case pcep.NotifyOverloaded:
			s.overloaded = true
			c.alarms.Cancel(&s.overloadEnd)
			if tlv, _ := pcep.Find[pcep.UnknownTLV](notification.TLVs); tlv.Type == tlvOverloadDuration && len(tlv.Value) == 4 {
				wait := time.Duration(binary.BigEndian.Uint32(tlv.Value)) * time.Second
				s.overloadEnd = c.alarms.Set(time.Now().Add(wait), func() { c.endOverload(s) })
			}
		case pcep.NotifyOverloadOver:
			c.endOverload(s)
		}
	}
	if last != 0 && last != pcep.NotifyOverloadOver {
		s.peer.note(directionReceived, 0, 0, last.String(), "a PCE sent a notification")
	}
	if last == pcep.NotifyPCECancels {
		c.abandonRequests(s, m, "cancelled the path request")
	}
}

func (c *Client) endOverload(s *session) {
	c.alarms.Cancel(&s.overloadEnd)
	if s.overloaded {
		s.overloaded = false
		c.ensureReview()
	}
}
