package labpce

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/pccd/pccd/pcep"
)

const (
	// DefaultTimeout is how long a step waits for an answer or an expected state.
	DefaultTimeout = 30 * time.Second
	// maxAttempts stops a step that itself makes the PCC hang up from repeating for ever.
	maxAttempts = 3
)

// Options are how a scenario is played.
type Options struct {
	// Out gets one line for each event. Nil discards them.
	Out io.Writer
	// In gives the lines that "wait: stdin" waits for. At its end, or if nil, such steps do not wait.
	In io.Reader
	// Timeout is for one answer or expectation, not for the PCC to connect. 0 means DefaultTimeout.
	Timeout time.Duration
	// Stay keeps serving after the last step, until the context ends.
	Stay bool
}

// player runs the steps on one goroutine, which alone touches the fields below sessions.
type player struct {
	scenario *Scenario
	out      *printer
	timeout  time.Duration
	sessions chan *Session
	fail     context.CancelCauseFunc

	in      *bufio.Reader
	session *Session
	// wanted is the last accepted state of each path, in the order of first mention.
	wanted []CandidatePath
}

// Play runs a scenario against the PCC that connects to l, and ends the session.
// When the PCC reconnects, Play restores the paths made so far and carries on.
// It fails on a PCErr or a refused update that the scenario does not expect.
func Play(ctx context.Context, l *Listener, s *Scenario, o Options) error {
	playing, fail := context.WithCancelCause(ctx)
	p := &player{
		scenario: s, out: newPrinter(o.Out), timeout: cmp.Or(o.Timeout, DefaultTimeout),
		sessions: make(chan *Session), fail: fail,
	}
	if o.In != nil {
		p.in = bufio.NewReader(o.In)
	}
	p.out.printf("listening on %v", l.Addr())
	var serving sync.WaitGroup
	serving.Go(func() { p.serve(playing, l) })
	defer serving.Wait()
	defer fail(nil)

	for i := range s.Steps {
		if err := p.play(playing, i); err != nil {
			return fmt.Errorf("step %d (line %d): %w", i+1, s.Steps[i].line, err)
		}
	}
	p.out.printf("scenario done")
	if !o.Stay && len(s.Steps) > 0 {
		return context.Cause(playing)
	}
	if err := p.idle(playing, nil); ctx.Err() == nil {
		return err
	}
	return nil
}

func (p *player) play(ctx context.Context, i int) error {
	s := &p.scenario.Steps[i]
	switch {
	case s.Print != nil:
		p.out.printf("%s", *s.Print)
		return nil
	case s.Wait != nil:
		return p.wait(ctx, i+1, *s.Wait)
	}
	for attempt := 1; ; attempt++ {
		for p.session == nil || p.session.Err() != nil {
			if _, err := p.await(ctx, nil); err != nil {
				return err
			}
		}
		err := p.act(ctx, i+1, s, attempt > 1)
		if !errors.Is(err, ErrSessionLost) || attempt == maxAttempts {
			return p.judge(s, err)
		}
		<-p.session.Done()
	}
}

// act does one step. When it is repeated, the PCC may have done the work already.
func (p *player) act(ctx context.Context, number int, s *step, repeated bool) error {
	ctx, cancel := p.withTimeout(ctx)
	defer cancel()
	name := s.name()
	switch {
	case s.Initiate != nil:
		p.out.printf("step %d: initiate %s", number, name)
		return p.initiate(ctx, p.scenario.withDefaults(*s.Initiate, number), s.ExpectError != 0)
	case s.Update != nil:
		p.out.printf("step %d: update %s", number, name)
		var path CandidatePath
		if i := p.indexOf(name); i >= 0 {
			path = p.wanted[i]
		}
		path = path.updatedBy(s.Update)
		path.Dialect, path.Encoding = p.scenario.Dialect, p.scenario.Encoding
		return p.remember(path, outcome(p.session.Update(ctx, path)))
	case s.Delete != nil:
		p.out.printf("step %d: delete %s", number, name)
		return p.delete(ctx, name, repeated)
	}
	p.out.printf("step %d: expect %s", number, name)
	lsp, err := p.session.WaitLSP(ctx, name, s.Expect.metBy)
	switch {
	case err != nil && lsp.LSP == nil:
		return fmt.Errorf("the PCC has reported no LSP named %q: %w", name, err)
	case err != nil:
		return fmt.Errorf("%w; the last report was %s", err, describeReport(lsp.Name, lsp.Entry))
	}
	return nil
}

// initiate takes over a PCE-made path of the same name that this run does not
// know: one left by an earlier run, or by an attempt whose answer was lost.
func (p *player) initiate(ctx context.Context, path CandidatePath, expectError bool) error {
	lsp, exists := p.session.Lookup(path.Name)
	if !exists || expectError || lsp.LSP.Flags&pcep.LSPCreated == 0 || p.indexOf(path.Name) >= 0 {
		return p.remember(path, outcome(p.session.Initiate(ctx, path)))
	}
	if id, ok := policyOf(lsp.Entry); ok && id != (pcep.PolicyID{Color: path.Color, Endpoint: path.Endpoint.Addr}) {
		return fmt.Errorf("the PCC already has %q, with color %d and endpoint %v", path.Name, id.Color, id.Endpoint)
	}
	if err := p.adoptIfOrphan(ctx, path.Name); err != nil {
		return err
	}
	p.out.printf("%s exists already; updating it", path.Name)
	return p.remember(path, outcome(p.session.Update(ctx, path)))
}

func (p *player) delete(ctx context.Context, name string, repeated bool) error {
	if _, exists := p.session.Lookup(name); !exists && repeated {
		return nil
	}
	err := p.adoptIfOrphan(ctx, name)
	if err == nil {
		err = outcome(p.session.Delete(ctx, name))
	}
	// Forget it on a lost session too, or the next one would restore it.
	if i := p.indexOf(name); i >= 0 && (err == nil || errors.Is(err, ErrSessionLost)) {
		p.wanted = slices.Delete(p.wanted, i, i+1)
	}
	return err
}

func (p *player) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, p.timeout, fmt.Errorf("timed out after %v", p.timeout))
}

// outcome also counts as a refusal the report that RFC 8231 uses for an update it cannot accept.
func outcome(lsp LSP, err error) error {
	if err != nil {
		return err
	}
	if code, _ := pcep.Find[pcep.LSPErrorCode](lsp.LSP.TLVs); code == pcep.LSPErrorUnacceptable {
		return fmt.Errorf("the PCC reported %v", code)
	}
	return nil
}

// judge compares a step's outcome with what the scenario expects.
func (p *player) judge(s *step, err error) error {
	want := pcep.ErrorCode(s.ExpectError)
	got, refused := errors.AsType[pcep.ErrorCode](err)
	switch {
	case refused && got == want:
		p.out.printf("refused as expected")
		return nil
	case refused && want != 0:
		return fmt.Errorf("expected %w, but the PCC answered %w", want, err)
	case got == pcep.ErrPolicyIDMismatch:
		return fmt.Errorf("the PCC refused: %w; is headend set to the PCC's headend address?", err)
	case refused:
		return fmt.Errorf("the PCC refused: %w", err)
	case err == nil && want != 0:
		return fmt.Errorf("expected %w, but the PCC accepted", want)
	}
	return err
}

func (p *player) indexOf(name string) int {
	return slices.IndexFunc(p.wanted, func(w CandidatePath) bool { return w.Name == name })
}

func (p *player) remember(path CandidatePath, err error) error {
	if err != nil {
		return err
	}
	if i := p.indexOf(path.Name); i >= 0 {
		p.wanted[i] = path
	} else {
		p.wanted = append(p.wanted, path)
	}
	return nil
}

func (p *player) wait(ctx context.Context, number int, w pause) error {
	over := make(chan struct{})
	switch {
	case !w.stdin:
		p.out.printf("step %d: wait %v", number, w.duration)
		defer time.AfterFunc(w.duration, func() { close(over) }).Stop()
	case p.in == nil:
		return nil
	default:
		p.out.printf("step %d: waiting for Enter", number)
		go func() {
			defer close(over)
			_, _ = p.in.ReadString('\n') // the end of input also ends the wait
		}()
	}
	return p.idle(ctx, over)
}

// idle looks after returning PCCs until over is closed.
func (p *player) idle(ctx context.Context, over <-chan struct{}) error {
	for {
		if done, err := p.await(ctx, over); done || err != nil {
			return err
		}
	}
}

// await returns when over is closed, or after taking up one new session.
func (p *player) await(ctx context.Context, over <-chan struct{}) (done bool, err error) {
	select {
	case <-over:
		return true, nil
	case <-ctx.Done():
		return false, context.Cause(ctx)
	case p.session = <-p.sessions:
	}
	if err := p.restore(ctx); !errors.Is(err, ErrSessionLost) {
		return false, err
	}
	<-p.session.Done()
	return false, nil
}

// restore brings a new session to where the scenario stands.
func (p *player) restore(ctx context.Context) error {
	syncing, cancel := p.withTimeout(ctx)
	defer cancel()
	if err := p.session.WaitSynced(syncing); err != nil {
		return err
	}
	for _, path := range p.wanted {
		ctx, cancel := p.withTimeout(ctx)
		err := p.reclaim(ctx, path)
		cancel()
		if err != nil {
			return fmt.Errorf("restoring %q: %w", path.Name, err)
		}
	}
	return nil
}

// reclaim makes the PCC hold path for us, whatever it remembers of it.
func (p *player) reclaim(ctx context.Context, path CandidatePath) error {
	lsp, exists := p.session.Lookup(path.Name)
	ours := path.Endpoint.IsValid()
	switch {
	case ours && !exists:
		p.out.printf("initiate %s again", path.Name)
		return outcome(p.session.Initiate(ctx, path))
	case ours:
		return p.adoptIfOrphan(ctx, path.Name)
	case exists && lsp.LSP.Flags&pcep.LSPDelegate != 0: // the PCC's own path may have reverted
		p.out.printf("update %s again", path.Name)
		return outcome(p.session.Update(ctx, path))
	}
	return nil
}

func (p *player) adoptIfOrphan(ctx context.Context, name string) error {
	lsp, exists := p.session.Lookup(name)
	if !exists || lsp.LSP.Flags&(pcep.LSPCreated|pcep.LSPDelegate) != pcep.LSPCreated {
		return nil
	}
	p.out.printf("adopt %s", name)
	return outcome(p.session.Adopt(ctx, name))
}
