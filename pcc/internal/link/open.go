package link

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"github.com/pccd/pccd/pcep"
)

// opening is the OpenWait and KeepWait states of RFC 5440 Appendix A.
type opening struct {
	*Conn
	accept       func(theirs *pcep.Open) error
	ours, theirs *pcep.Open
	// acknowledged is the RFC's LocalOK; theirs being set is its RemoteOK.
	acknowledged bool
	// Each side gets one second chance.
	proposed, reopened bool
	heard              bool
}

// Open exchanges Opens and starts the writer. accept validates the peer's
// capabilities. The timers in ours change if the peer proposes others.
func (c *Conn) Open(ours *pcep.Open, accept func(theirs *pcep.Open) error) (*pcep.Open, error) {
	c.reader = pcep.NewReader(c.stream)
	o := opening{Conn: c, accept: accept, ours: ours, heard: c.stream != c.tcp}
	err := o.sendOpen()
	for err == nil && (o.theirs == nil || !o.acknowledged) {
		err = o.step()
	}
	if err != nil {
		return nil, err
	}
	if o.theirs.Keepalive != 0 {
		c.deadTime = time.Duration(o.theirs.DeadTimer) * time.Second
	}
	c.written = make(chan struct{})
	go c.runWriter(time.Duration(ours.Keepalive) * time.Second)
	return o.theirs, nil
}

func (o *opening) sendOpen() error {
	return o.writeMessage(pcep.Message{Type: pcep.MsgOpen, Objects: []pcep.Object{o.ours}})
}

func (o *opening) step() error {
	wait, expiry := openWait, pcep.ErrOpenWaitExpired
	if o.theirs != nil {
		wait, expiry = keepWait, pcep.ErrKeepWaitExpired
	}
	if err := o.arm(o.tcp.SetReadDeadline, wait); err != nil {
		return err
	}
	m, err := o.readMessage()
	first := !o.heard
	o.heard = true
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refusing(expiry)
	case errors.Is(err, pcep.ErrFraming):
		return refusing(err)
	case err != nil:
		return err
	case m.Type == pcep.MsgOpen && o.theirs == nil:
		return o.onOpen(m)
	case m.Type == pcep.MsgKeepalive && !o.acknowledged && (o.theirs != nil || o.proposed):
		o.acknowledged = true
		return nil
	case m.Type == pcep.MsgError:
		return o.onError(m)
	case m.Type == pcep.MsgClose:
		return closedBy(m)
	case m.Type == pcep.MsgStartTLS && first:
		return refusing(pcep.ErrTLSUnavailable.Errorf("the PCE wants TLS, which is not configured for it"))
	case m.Type == pcep.MsgStartTLS:
		return refusing(pcep.ErrLateStartTLS)
	}
	return refusing(pcep.ErrInvalidOpen.Errorf("got a %v before the session was up", m.Type))
}

func (o *opening) onOpen(m pcep.Message) error {
	opens := slices.Collect(pcep.All[*pcep.Open](m.Objects))
	if err := m.Err(); err != nil {
		return openFault(m, err)
	}
	if len(opens) != 1 {
		return refusing(pcep.ErrInvalidOpen.Errorf("it has %d OPEN objects", len(opens)))
	}
	theirs := opens[0]
	if err := o.accept(theirs); err != nil {
		return refusing(err)
	}
	switch {
	case areWorkable(theirs):
		o.theirs = theirs
		return o.write(keepalive)
	case o.proposed:
		return refusing(pcep.ErrSecondOpenUnacceptable.Errorf("%s", describeTimers(theirs)))
	}
	o.proposed = true
	proposal := *theirs
	proposal.DeadTimer = uint8(min(4*int(theirs.Keepalive), math.MaxUint8))
	return o.writeMessage(ErrorMessage(pcep.ErrOpenNegotiable, nil, &proposal))
}

// openFault answers a malformed Open with 1/1, but for the faults that have a
// code of their own: the version, and PATH-SETUP-TYPE-CAPABILITY (RFC 8408).
func openFault(m pcep.Message, err error) error {
	if errors.Is(err, pcep.ErrUnsupportedVersion) {
		return refusing(err)
	}
	if open, ok := pcep.Find[*pcep.Open](m.Objects); ok && errors.Is(err, pcep.ErrMalformedObject) {
		first, malformed := pcep.Find[pcep.MalformedTLV](open.TLVs)
		if !malformed || first.Type == (pcep.SetupTypeCapability{}).TLVType() || first.Type == (pcep.MultipathCapability{}).TLVType() {
			return refusing(err)
		}
	}
	return refusing(pcep.ErrInvalidOpen.Errorf("%w", err))
}

// areWorkable is false for timers under which a quiet session must die. A dead
// timer of 0 is taken as none.
func areWorkable(open *pcep.Open) bool {
	return open.Keepalive == 0 || open.DeadTimer == 0 || open.DeadTimer >= open.Keepalive
}

func describeTimers(open *pcep.Open) string {
	return fmt.Sprintf("keepalive %ds with dead timer %ds", open.Keepalive, open.DeadTimer)
}

// onError takes up the timers that the peer proposes (RFC 5440 section 6.2).
func (o *opening) onError(m pcep.Message) error {
	refusal := refusedBy(m)
	proposal, ok := pcep.Find[*pcep.Open](m.Objects)
	switch {
	case refusal.Received != pcep.ErrOpenNegotiable || !ok || o.acknowledged:
		return refusal
	case o.reopened || !areWorkable(proposal) || proposal.Keepalive == 0 && proposal.DeadTimer != 0:
		return refusing(pcep.ErrProposalUnacceptable.Errorf("%s", describeTimers(proposal)))
	}
	o.reopened = true
	o.ours.Keepalive, o.ours.DeadTimer = proposal.Keepalive, proposal.DeadTimer
	return o.sendOpen()
}
