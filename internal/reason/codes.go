package reason

import "fmt"

// Code is a kind of reason. Its name is stable, and is what is shown and
// stored; its number is not. docs/reasons.md lists the names.
type Code uint8

// The codes, by what they apply to.
const (
	None Code = iota

	// A source rules out its own list, path or steering request.
	SourceFault
	Shutdown
	AdminDown
	NoPath
	UnknownSegment
	InvalidSegment
	SIDMismatch

	// A segment list is down.
	EmptyList
	MixedPlanes
	Unsupported
	Unverified
	Unresolved
	OnlyLocalSIDs
	ProbeFailed
	NotInstalled

	// A segment list is drained or on standby.
	ZeroWeight
	Drained
	ReverseList
	BackupIdle
	BackupNotPromoted
	PathInactive

	// A constituent of a composite is down.
	ConstituentMissing
	ConstituentComposite
	ConstituentDown

	// A candidate path is invalid, or valid and not active.
	MixedComposite
	ConstituentIsParent
	ConstituentRepeated
	ClassOutOfRange
	BindingNotSpecified
	BindingUnavailable
	TooManyLists
	NoValidList
	NoValidConstituent
	NotComputed
	NoForwardList
	LowerPreference
	LowerOrigin
	NotPreviouslyActive
	HigherOriginator
	LowerDiscriminator

	// A policy is down.
	NoValidPath
	DropUponInvalid

	// A steering request does not steer.
	NoColor
	NoPolicy
	PolicyDown
	OtherRequestWins
	RouteNotInstalled

	codeCount
)

// Where the words take a reason's fields. The detail can only come last.
const (
	subject = "{subject}"
	detail  = "{detail}"
)

var catalog = [codeCount]struct{ name, words string }{
	SourceFault:    {"source_fault", detail},
	Shutdown:       {"shutdown", detail},
	AdminDown:      {"admin_down", detail},
	NoPath:         {"no_path", detail},
	UnknownSegment: {"unknown_segment", detail},
	InvalidSegment: {"invalid_segment", detail},
	SIDMismatch:    {"sid_mismatch", detail},

	EmptyList:     {"empty_list", "the segment list is empty"},
	MixedPlanes:   {"mixed_planes", "the segment list mixes MPLS and SRv6"},
	Unsupported:   {"unsupported", detail},
	Unverified:    {"sid_unverified", "SID {subject} fails verification: {detail}"},
	Unresolved:    {"first_sid_unresolved", "first SID {subject} does not resolve: {detail}"},
	OnlyLocalSIDs: {"only_local_sids", "all its SIDs are this headend's own, so there is nothing to push"},
	ProbeFailed:   {"probe_failed", detail},
	NotInstalled:  {"not_installed", "not installed: {detail}"},

	ZeroWeight:        {"zero_weight", "its weight is 0"},
	Drained:           {"drained", "drained by the operator"},
	ReverseList:       {"reverse_list", "a reverse path is never installed"},
	BackupIdle:        {"backup_idle", "a backup, and no list that it protects is down"},
	BackupNotPromoted: {"backup_not_promoted", "a backup, kept in the RIB only"},
	PathInactive:      {"path_inactive", "its candidate path is not active"},

	ConstituentMissing:   {"constituent_missing", "there is no policy of color {subject} to this endpoint"},
	ConstituentComposite: {"constituent_composite", "the policy of color {subject} has a composite candidate path itself"},
	ConstituentDown:      {"constituent_down", "the policy of color {subject} is down"},

	MixedComposite:      {"mixed_composite", "it mixes constituent policies and segment lists"},
	ConstituentIsParent: {"constituent_is_parent", "constituent color {subject} is the policy's own"},
	ConstituentRepeated: {"constituent_repeated", "constituent color {subject} appears twice"},
	ClassOutOfRange:     {"class_out_of_range", "forwarding class {subject} is above {detail}"},
	BindingNotSpecified: {"binding_not_specified", "it must specify a binding SID and does not"},
	BindingUnavailable:  {"binding_unavailable", detail},
	TooManyLists:        {"too_many_lists", "it would forward on {subject} segment lists, and the limit is {detail}"},
	NoValidList:         {"no_valid_list", "no valid segment list: {detail}"},
	NoValidConstituent:  {"no_valid_constituent", "no valid constituent: {detail}"},
	NotComputed:         {"not_computed", "no PCE has computed it yet"},
	NoForwardList:       {"no_forward_list", "it has no forward segment list"},
	LowerPreference:     {"lower_preference", "candidate path {subject} has a higher preference"},
	LowerOrigin:         {"lower_origin", "candidate path {subject} has a higher protocol-origin"},
	NotPreviouslyActive: {"not_previously_active", "candidate path {subject} is installed already"},
	HigherOriginator:    {"higher_originator", "candidate path {subject} has a lower originator"},
	LowerDiscriminator:  {"lower_discriminator", "candidate path {subject} has a higher discriminator"},

	NoValidPath:     {"no_valid_path", "no valid candidate path"},
	DropUponInvalid: {"drop_upon_invalid", "no valid candidate path; dropping its traffic (drop-upon-invalid)"},

	NoColor:           {"no_color", "it has no color"},
	NoPolicy:          {"no_policy", "there is no policy of {subject}"},
	PolicyDown:        {"policy_down", "the policy of {subject} is down"},
	OtherRequestWins:  {"other_request_wins", "steering from {subject} takes precedence"},
	RouteNotInstalled: {"route_not_installed", "its route is not installed: {detail}"},
}

// String is the code's name, or empty for [None].
func (c Code) String() string { return catalog[c].name }

// MarshalText gives the name.
func (c Code) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText takes a name.
func (c *Code) UnmarshalText(name []byte) error {
	for code := range codeCount {
		if code.String() == string(name) {
			*c = code
			return nil
		}
	}
	return fmt.Errorf("unknown reason code %q", name)
}
