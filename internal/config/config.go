// Package config reads pccd's YAML file into validated settings. Nothing
// beyond it sees unparsed text.
package config

import (
	"net/netip"
	"path/filepath"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// Where pccd looks unless told otherwise.
const (
	DefaultFile          = "/etc/pccd/pccd.yaml"
	DefaultControlSocket = "/run/pccd/pccd.sock"
	DefaultStateDir      = "/var/lib/pccd"
)

const (
	defaultSweepAfter = 2 * time.Minute
	day               = 24 * time.Hour
	year              = 365 * day
)

// Config is a whole file, with defaults filled in.
type Config struct {
	// Addresses are the headend's, at most one of each family.
	Addresses     []netip.Addr
	ControlSocket string
	// ControlGroup is a group's name or number; empty leaves the process's own.
	ControlGroup string
	StateDir     string
	Log          Log
	Metrics      Metrics

	// CleanupOnStop has a normal stop remove pccd's kernel objects.
	CleanupOnStop bool
	// SweepAfter is the longest wait for sources before stale kernel objects go.
	SweepAfter time.Duration
	RIB        policy.Options
	// GivenLimits are those that the file sets, and 0 for the others. The limits
	// in RIB and Dataplane fit the file alone; see [Config.LimitsFor].
	GivenLimits policy.Limits
	// Dataplane lacks its HashSeed, which is the stored one unless HashSeed is set.
	Dataplane dataplane.Config
	HashSeed  *uint32

	Paths        []*policy.CandidatePath
	Steering     []policy.Steering
	ListSettings map[policy.ListSelector]policy.ListSetting

	PCC pcc.Config
	BGP bgp.Config
	// Liveness is nil when lists are not probed.
	Liveness *liveness.Config

	// written tells a section that the file has from one left to its defaults.
	written map[string]bool
}

// Log says what is logged, and how.
type Log struct {
	// Level is error, warn, info or debug; Format is text or json.
	Level, Format string
	// Trace logs every PCEP and BGP message from the start.
	Trace bool
}

// Metrics configures the Prometheus endpoint.
type Metrics struct {
	// Listen is host:port, or empty for no endpoint.
	Listen string
	// PerPolicy and PerList include the series that exist once for each.
	PerPolicy, PerList bool
}

// Load reads a file. If the fault lies in its contents, the error is an [*Error].
func Load(path string) (*Config, error) {
	data, err := yamlfile.ReadFile(path, yamlfile.MaxSize)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse reads the contents of the file at path.
func Parse(path string, data []byte) (*Config, error) { return parseInPieces(path, data, pieceSize) }

func parseInPieces(path string, data []byte, size int) (*Config, error) {
	text, problem := yamlfile.Source(data)
	if problem != nil {
		return nil, fileError(path, problem)
	}
	if rest, keyLine, pieces := cutPolicies(text, size); pieces != nil {
		if root, problem := yamlfile.Parse(rest); problem == nil && awaitsPolicies(root, keyLine) {
			l := loader{pieces: pieces}
			config, err := l.load(path, root)
			if l.pieces == nil {
				return config, err
			}
		}
	}
	root, problem := yamlfile.Parse(text)
	if problem != nil {
		return nil, fileError(path, problem)
	}
	return new(loader).load(path, root)
}

// loader holds what one part of a file must know of another.
type loader struct {
	config    Config
	report    report
	directory string
	// pieces hold the policies of a long file, until all have been read.
	pieces []piece

	address4, address6 netip.Addr
	srgb               policy.LabelRange
	hasPCE             bool
	toldOfSource       bool
	bindingOwners      map[policy.Segment]policy.Key
	used               policy.Limits
}

func (l *loader) load(path string, root *yaml.Node) (*Config, error) {
	directory, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	l.directory = directory
	l.config.PCC = pcc.DefaultConfig()
	l.bindingOwners = map[policy.Segment]policy.Key{}
	if file := (value{node: root, line: root.Line, in: &section{loader: l}}).section(); !file.broken {
		l.file(file)
	}
	if err := l.report.err(path); err != nil {
		return nil, err
	}
	return new(l.config), nil
}

// file reads the sections, each after those it depends on.
func (l *loader) file(s *section) {
	defer s.close()
	s.ignoreExtensions()
	l.headend(s.get("headend").section())
	l.daemon(s)
	limits := l.limits(s.get("limits").section())
	l.dataplane(s.get("dataplane").section())
	l.forwardingClasses(s.get("forwarding_classes"))
	l.bindingRanges(s.get("binding_sids").section())
	l.selection(s.get("selection").section())
	l.pcep(s)
	l.bgp(s.get("bgp"))
	l.liveness(s.get("liveness"))
	l.policies(s.get("policies"))
	l.steering(s.get("steering"))
	l.listSettings(s.get("list_settings"))
	l.fitLimits(limits)
	l.config.written = l.config.writtenSections(s)
}

// locate has a relative path start at the configuration file.
func (l *loader) locate(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(l.directory, path)
}
