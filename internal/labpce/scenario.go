package labpce

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcep"
)

const maxScenarioBytes = 16 << 20

// Scenario is what labpce plays. docs/labpce.md describes its keys.
type Scenario struct {
	Dialect    Dialect  `yaml:"dialect"`
	Encoding   Encoding `yaml:"encoding"`
	Headend    Address  `yaml:"headend"`
	ASN        ASN      `yaml:"asn"`
	Originator Address  `yaml:"originator"`
	Multipath  struct {
		Enabled *bool `yaml:"enabled"`
		Multipath
	} `yaml:"multipath"`
	Replies []reply `yaml:"replies"`
	Steps   steps   `yaml:"steps"`
}

// reply answers the path requests for one endpoint.
type reply struct {
	Endpoint     Address       `yaml:"endpoint"`
	SegmentLists []SegmentList `yaml:"segment_lists"`
}

// step has exactly one of its actions set.
type step struct {
	Initiate *CandidatePath `yaml:"initiate"`
	Update   *CandidatePath `yaml:"update"`
	Delete   *named         `yaml:"delete"`
	Wait     *pause         `yaml:"wait"`
	Expect   *expectation   `yaml:"expect"`
	Print    *string        `yaml:"print"`

	ExpectError errorCode `yaml:"expect_error"`

	line int
}

type named struct {
	Name string `yaml:"name"`
}

// expectation is a state that the PCC must come to report.
type expectation struct {
	Name  string           `yaml:"name"`
	State *state           `yaml:"state"`
	Paths map[uint32]state `yaml:"paths"`
}

// Load reads a scenario file.
func Load(path string) (*Scenario, error) {
	text, err := yamlfile.ReadFile(path, maxScenarioBytes)
	if err != nil {
		return nil, err
	}
	s, err := Parse(text)
	if err != nil {
		return nil, errors.New(path + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
	}
	return s, nil
}

// Parse reads a scenario. Its error has one line for each mistake.
func Parse(data []byte) (*Scenario, error) {
	text, problem := yamlfile.Source(data)
	if problem != nil {
		return nil, mistake(problem)
	}
	root, problem := yamlfile.Parse(text)
	if problem != nil {
		return nil, mistake(problem)
	}
	var d decoder
	s := new(Scenario)
	d.assign(slices.DeleteFunc(d.entries(root), yamlfile.Entry.IsExtension), reflect.ValueOf(s).Elem())
	if err := errors.Join(d.mistakes...); err != nil {
		return nil, err
	}
	if err := s.check(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Scenario) check() error {
	var errs []error
	if len(s.Steps) == 0 && len(s.Replies) == 0 {
		errs = append(errs, errors.New("the scenario has no steps"))
	}
	for i, r := range s.Replies {
		if !r.Endpoint.IsValid() || len(r.SegmentLists) == 0 {
			errs = append(errs, fmt.Errorf("reply %d needs an endpoint and segment_lists", i+1))
		}
	}
	hasPaths := map[string]bool{}
	for i := range s.Steps {
		if err := s.Steps[i].check(hasPaths); err != nil {
			errs = append(errs, fmt.Errorf("line %d: %w", s.Steps[i].line, err))
		}
	}
	return errors.Join(errs...)
}

// check is given the names for which earlier steps have stated paths.
func (s *step) check(hasPaths map[string]bool) error {
	actions := 0
	for _, set := range []bool{s.Initiate != nil, s.Update != nil, s.Delete != nil, s.Wait != nil, s.Expect != nil, s.Print != nil} {
		if set {
			actions++
		}
	}
	switch {
	case actions != 1:
		return errors.New("a step needs exactly one of initiate, update, delete, wait, expect and print")
	case s.ExpectError != 0 && s.Initiate == nil && s.Update == nil && s.Delete == nil:
		return errors.New("expect_error goes with initiate, update or delete")
	case s.Wait != nil || s.Print != nil:
		return nil
	case s.name() == "":
		return errors.New("name is missing")
	case s.Initiate != nil && !s.Initiate.Endpoint.IsValid():
		return errors.New("endpoint is missing")
	case s.Initiate != nil && s.Initiate.Color == 0 && s.ExpectError == 0:
		return errors.New("color is missing")
	case s.Update != nil && s.Update.Identity != Identity{}:
		return errors.New("an update cannot change color, endpoint, headend, asn, originator, discriminator, setup_type or bidirectional")
	case s.Delete != nil || s.Expect != nil:
		return nil
	}
	p := cmp.Or(s.Initiate, s.Update)
	if !p.hasPaths() && (s.Initiate != nil || !hasPaths[p.Name]) {
		return errors.New("segment_lists or constituents is missing")
	}
	hasPaths[p.Name] = true
	for _, c := range p.Constituents {
		if c.Class != nil && *c.Class > 7 {
			return fmt.Errorf("class %d is not between 0 and 7", *c.Class)
		}
	}
	_, err := pcep.NewMessage(pcep.MsgUpdate, pcep.Entry{Paths: p.paths()}).MarshalBinary()
	if errors.Is(err, pcep.ErrTooLong) {
		return errors.New("the paths do not fit the 65535 bytes of one PCEP message")
	}
	return err
}

func (s *step) name() string {
	switch {
	case s.Delete != nil:
		return s.Delete.Name
	case s.Expect != nil:
		return s.Expect.Name
	}
	return cmp.Or(s.Initiate, s.Update).Name
}

func (s *Scenario) open() *pcep.Open {
	if !valueOr(s.Multipath.Enabled, true) {
		return newOpen(s.Dialect, s.Encoding, nil)
	}
	return newOpen(s.Dialect, s.Encoding, &s.Multipath.Multipath)
}

// withDefaults fills in what the scenario says for all its paths. The step's
// number is the default discriminator, so that no two paths of a policy collide.
func (s *Scenario) withDefaults(p CandidatePath, stepNumber int) CandidatePath {
	p.Dialect, p.Encoding = s.Dialect, s.Encoding
	p.Headend = cmp.Or(p.Headend, s.Headend)
	p.ASN = cmp.Or(p.ASN, s.ASN)
	p.Originator = cmp.Or(p.Originator, s.Originator)
	p.Discriminator = cmp.Or(p.Discriminator, new(uint32(stepNumber)))
	return p
}

// answer returns the reply to a path request: NO-PATH unless the scenario has one.
func (s *Scenario) answer(request pcep.Entry) pcep.Message {
	e := pcep.Entry{RP: request.RP, LSP: request.LSP, NoPath: &pcep.NoPath{}}
	for _, r := range s.Replies {
		if r.Endpoint.Addr == request.EndPoints.Destination {
			e.NoPath = nil
			e.Paths = (&CandidatePath{SegmentLists: r.SegmentLists}).paths()
			break
		}
	}
	return pcep.NewMessage(pcep.MsgReply, e)
}

func (e *expectation) metBy(lsp LSP) bool {
	if e.State != nil && lsp.LSP.State != pcep.State(*e.State) {
		return false
	}
	met := 0
	for _, p := range lsp.Paths {
		if p.Attrib == nil {
			continue
		}
		if want, ok := e.Paths[p.Attrib.ID]; ok && p.Attrib.State == pcep.State(want) {
			met++
		}
	}
	return met >= len(e.Paths)
}
