package labpce

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/pccd/pccd/pcep"
)

// maxStrayErrors bounds the list of PCErrs that answer no request. The 20-bit PLSP-ID bounds the LSPs.
const maxStrayErrors = 100

// LSP is the latest report of an LSP, with the name and associations of earlier
// reports where the latest left them out.
type LSP struct {
	Name string
	pcep.Entry
}

// Session follows the reports on a Conn. Its methods may be called from any goroutine.
type Session struct {
	*Conn
	observe func(pcep.Message)
	done    chan struct{}

	mu      sync.Mutex
	changed chan struct{} // closed and replaced after every message
	lost    error
	synced  bool
	lsps    map[uint32]LSP
	ids     map[string]uint32
	lastSRP uint32
	pending map[uint32]*answer
	stray   []pcep.ErrorCode
}

type answer struct {
	arrived bool
	lsp     LSP
	err     error
}

// NewSession takes over reading c. If observe is not nil it sees each message
// first, on the reading goroutine.
func NewSession(c *Conn, observe func(pcep.Message)) *Session {
	s := &Session{
		Conn: c, observe: observe, done: make(chan struct{}), changed: make(chan struct{}),
		lsps: map[uint32]LSP{}, ids: map[string]uint32{}, pending: map[uint32]*answer{},
	}
	go s.read()
	return s
}

// Done is closed once the session has ended and observe has returned for the last time.
func (s *Session) Done() <-chan struct{} { return s.done }

// Err returns why the session ended, or nil while it lasts.
func (s *Session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost
}

func (s *Session) read() {
	defer close(s.done)
	defer s.Drop()
	for s.Err() == nil {
		m, err := s.Read()
		if err == nil && s.observe != nil {
			s.observe(m)
		}
		s.mu.Lock()
		s.lost = err
		if err == nil {
			s.apply(m)
		}
		close(s.changed)
		s.changed = make(chan struct{})
		s.mu.Unlock()
	}
}

func (s *Session) apply(m pcep.Message) {
	switch m.Type {
	case pcep.MsgReport:
		for _, e := range m.Entries() {
			s.applyReport(e)
		}
	case pcep.MsgError:
		s.applyError(m)
	case pcep.MsgClose:
		reason := pcep.CloseUnspecified
		if c, ok := pcep.Find[*pcep.Close](m.Objects); ok {
			reason = c.Reason
		}
		s.lost = fmt.Errorf("%w: the PCC closed it: %v", ErrSessionLost, reason)
	}
}

func (s *Session) applyReport(e pcep.Entry) {
	if e.LSP == nil {
		return
	}
	lsp := s.lsps[e.LSP.ID]
	if len(e.Associations) == 0 {
		e.Associations = lsp.Associations
	}
	lsp.Entry = e
	if name, ok := pcep.Find[pcep.SymbolicName](e.LSP.TLVs); ok && lsp.Name == "" {
		lsp.Name = string(name)
	}
	switch {
	case e.LSP.ID == 0:
		s.synced = true
	case e.LSP.Flags&pcep.LSPRemove != 0:
		delete(s.lsps, e.LSP.ID)
		if s.ids[lsp.Name] == e.LSP.ID {
			delete(s.ids, lsp.Name)
		}
	default:
		s.lsps[e.LSP.ID], s.ids[lsp.Name] = lsp, e.LSP.ID
	}
	if e.SRP != nil {
		s.settle(e.SRP.ID, lsp, e.Err)
	}
}

// applyError gives each error to the requests whose SRPs precede it (RFC 8231
// section 6.3) or, since some PCCs put the SRP last, follow it.
func (s *Session) applyError(m pcep.Message) {
	var (
		waiting []uint32
		code    pcep.ErrorCode
		matched bool
	)
	flush := func() {
		for _, id := range waiting {
			matched = s.settle(id, LSP{}, code) || matched
		}
		waiting = nil
	}
	for _, o := range m.Objects {
		switch o := o.(type) {
		case *pcep.SRP:
			waiting = append(waiting, o.ID)
		case *pcep.ErrorObject:
			code = o.Code
			flush()
		}
	}
	flush()
	if !matched && len(s.stray) < maxStrayErrors {
		s.stray = append(s.stray, code)
	}
}

func (s *Session) settle(srpID uint32, lsp LSP, err error) bool {
	a := s.pending[srpID]
	if a == nil || a.arrived {
		return false
	}
	*a = answer{true, lsp, err}
	return true
}

// wait returns once met, which runs under the lock, is true.
func (s *Session) wait(ctx context.Context, met func() bool) error {
	for {
		s.mu.Lock()
		ok, lost, changed := met(), s.lost, s.changed
		s.mu.Unlock()
		if ok {
			return nil
		}
		if lost != nil {
			return lost
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// WaitSynced waits for the end of the PCC's initial reports.
func (s *Session) WaitSynced(ctx context.Context) error {
	if err := s.wait(ctx, func() bool { return s.synced }); err != nil {
		return fmt.Errorf("waiting for the PCC to report its LSPs: %w", err)
	}
	return nil
}

// WaitLSP waits until the named LSP exists and meets the condition, and returns
// its latest report even on an error. The condition must not call the Session.
func (s *Session) WaitLSP(ctx context.Context, name string, met func(LSP) bool) (lsp LSP, err error) {
	err = s.wait(ctx, func() (ok bool) {
		lsp, ok = s.lsps[s.ids[name]]
		return ok && met(lsp)
	})
	return lsp, err
}

// Lookup returns the named LSP.
func (s *Session) Lookup(name string) (LSP, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	lsp, ok := s.lsps[s.ids[name]]
	return lsp, ok
}

// StrayErrors returns the first PCErrs that answered no waiting request.
func (s *Session) StrayErrors() []pcep.ErrorCode {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.stray)
}

// Request gives the entry, which must have an SRP, the next SRP-ID, sends it,
// and waits for the report with that ID. A PCErr comes back as its pcep.ErrorCode.
func (s *Session) Request(ctx context.Context, typ pcep.MessageType, e pcep.Entry) (LSP, error) {
	a, srp := new(answer), *e.SRP
	s.mu.Lock()
	s.lastSRP++
	srp.ID = s.lastSRP
	e.SRP = &srp
	s.pending[srp.ID] = a
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.pending, srp.ID)
	}()
	if err := s.Send(pcep.NewMessage(typ, e)); err != nil {
		return LSP{}, err
	}
	if err := s.wait(ctx, func() bool { return a.arrived }); err != nil {
		return LSP{}, fmt.Errorf("waiting for the answer to %v %d: %w", typ, srp.ID, err)
	}
	return a.lsp, a.err
}

// Initiate creates a candidate path. Headend defaults to the PCC's address, and Originator to ours.
func (s *Session) Initiate(ctx context.Context, p CandidatePath) (LSP, error) {
	if !p.Headend.IsValid() {
		p.Headend.Addr = s.PeerAddr()
	}
	if !p.Originator.IsValid() {
		p.Originator.Addr = ipOf(s.tcp.LocalAddr())
	}
	return s.Request(ctx, pcep.MsgInitiate, p.InitiateEntry())
}

// Update gives the LSP named p.Name the state p.
func (s *Session) Update(ctx context.Context, p CandidatePath) (LSP, error) {
	lsp, err := s.known(p.Name)
	if err != nil {
		return lsp, err
	}
	return s.Request(ctx, pcep.MsgUpdate, p.UpdateEntry(lsp))
}

// Delete removes the named LSP.
func (s *Session) Delete(ctx context.Context, name string) (LSP, error) {
	return s.initiateExisting(ctx, name, pcep.SRPRemove)
}

// Adopt takes over the named orphan (RFC 8281 section 6).
func (s *Session) Adopt(ctx context.Context, name string) (LSP, error) {
	return s.initiateExisting(ctx, name, 0)
}

func (s *Session) initiateExisting(ctx context.Context, name string, flags pcep.SRPFlags) (LSP, error) {
	lsp, err := s.known(name)
	if err != nil {
		return lsp, err
	}
	return s.Request(ctx, pcep.MsgInitiate, pcep.Entry{
		SRP: &pcep.SRP{Flags: flags, TLVs: []pcep.TLV{lsp.setupType()}},
		LSP: &pcep.LSP{ID: lsp.LSP.ID, Flags: pcep.LSPDelegate},
	})
}

func (s *Session) known(name string) (LSP, error) {
	lsp, ok := s.Lookup(name)
	if !ok {
		return lsp, fmt.Errorf("the PCC has reported no LSP named %q", name)
	}
	return lsp, nil
}

func (l LSP) setupType() pcep.SetupType {
	if l.SRP != nil {
		if t, ok := pcep.Find[pcep.SetupType](l.SRP.TLVs); ok {
			return t
		}
	}
	return pcep.SetupSRMPLS
}
