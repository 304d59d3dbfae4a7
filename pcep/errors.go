package pcep

import (
	"cmp"
	"fmt"
)

// ErrorCode is a PCErr's Error-Type (high byte) and Error-value (low byte).
// It is a Go error, so it can be wrapped on its way to the wire and the log.
type ErrorCode uint16 //nolint:errname // a code first, like syscall.Errno

// Type returns the Error-Type.
func (c ErrorCode) Type() uint8 { return uint8(c >> 8) }

// Value returns the Error-value.
func (c ErrorCode) Value() uint8 { return uint8(c) }

// Error gives the meaning and the numbers, such as "unknown PLSP-ID (19/3)".
func (c ErrorCode) Error() string {
	text := cmp.Or(errorTexts[c], errorTypeTexts[c.Type()], "unknown error")
	return fmt.Sprintf("%s (%d/%d)", text, c.Type(), c.Value())
}

// Errorf returns an error that wraps c and adds the particulars.
func (c ErrorCode) Errorf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", c, fmt.Errorf(format, args...))
}

// Error codes.
const (
	ErrInvalidOpen                ErrorCode = 1<<8 | 1
	ErrOpenWaitExpired            ErrorCode = 1<<8 | 2
	ErrOpenUnacceptable           ErrorCode = 1<<8 | 3
	ErrOpenNegotiable             ErrorCode = 1<<8 | 4
	ErrSecondOpenUnacceptable     ErrorCode = 1<<8 | 5
	ErrProposalUnacceptable       ErrorCode = 1<<8 | 6
	ErrKeepWaitExpired            ErrorCode = 1<<8 | 7
	ErrUnsupportedVersion         ErrorCode = 1<<8 | 8
	ErrUnknownMessage             ErrorCode = 2 << 8
	ErrUnknownClass               ErrorCode = 3<<8 | 1
	ErrUnknownObjectType          ErrorCode = 3<<8 | 2
	ErrUnsupportedClass           ErrorCode = 4<<8 | 1
	ErrUnsupportedObjectType      ErrorCode = 4<<8 | 2
	ErrUnsupportedParameter       ErrorCode = 4<<8 | 4
	ErrMissingRP                  ErrorCode = 6<<8 | 1
	ErrMissingEndPoints           ErrorCode = 6<<8 | 3
	ErrMissingLSP                 ErrorCode = 6<<8 | 8
	ErrMissingERO                 ErrorCode = 6<<8 | 9
	ErrMissingSRP                 ErrorCode = 6<<8 | 10
	ErrMissingLSPIdentifiers      ErrorCode = 6<<8 | 11
	ErrMissingDBVersion           ErrorCode = 6<<8 | 12
	ErrMissingSRPolicyTLV         ErrorCode = 6<<8 | 21
	ErrMissingSRPolicyAssociation ErrorCode = 6<<8 | 22
	ErrUnknownRequest             ErrorCode = 8 << 8
	ErrSecondSession              ErrorCode = 9<<8 | 1
	ErrProcessFlag                ErrorCode = 10<<8 | 1
	ErrBadLabel                   ErrorCode = 10<<8 | 2
	ErrTooManyLabels              ErrorCode = 10<<8 | 3
	ErrBadLabelFormat             ErrorCode = 10<<8 | 4
	ErrEROMixed                   ErrorCode = 10<<8 | 5
	ErrERONoSIDOrNAI              ErrorCode = 10<<8 | 6
	ErrRRONoSIDOrNAI              ErrorCode = 10<<8 | 7
	ErrMissingName                ErrorCode = 10<<8 | 8
	ErrMSDExceedsSession          ErrorCode = 10<<8 | 9
	ErrRROMixed                   ErrorCode = 10<<8 | 10
	ErrMalformedObject            ErrorCode = 10<<8 | 11
	ErrMissingSRCapability        ErrorCode = 10<<8 | 12
	ErrUnsupportedNAIType         ErrorCode = 10<<8 | 13
	ErrUnknownSID                 ErrorCode = 10<<8 | 14
	ErrUnresolvedNAI              ErrorCode = 10<<8 | 15
	ErrNoSRGB                     ErrorCode = 10<<8 | 16
	ErrIndexBeyondSRGB            ErrorCode = 10<<8 | 17
	ErrNoSRLB                     ErrorCode = 10<<8 | 18
	ErrIndexBeyondSRLB            ErrorCode = 10<<8 | 19
	ErrInconsistentSIDs           ErrorCode = 10<<8 | 20
	ErrZeroMSD                    ErrorCode = 10<<8 | 21
	ErrMissingSRv6Capability      ErrorCode = 10<<8 | 34
	ErrSRv6RRONoSIDOrNAI          ErrorCode = 10<<8 | 35
	ErrSRv6RROMixed               ErrorCode = 10<<8 | 36
	ErrInvalidSIDStructure        ErrorCode = 10<<8 | 37
	ErrConflictingPathID          ErrorCode = 10<<8 | 38
	ErrTooManySRv6SIDs            ErrorCode = 10<<8 | 40
	ErrUnsupportedSRv6NAIType     ErrorCode = 10<<8 | 41
	ErrSRv6ERONoSIDOrNAI          ErrorCode = 10<<8 | 42
	ErrSRv6EROMixed               ErrorCode = 10<<8 | 43
	ErrMissingSRPolicyCapability  ErrorCode = 10<<8 | 44
	ErrUnexpectedPathAttrib       ErrorCode = 10<<8 | 45
	ErrNotDelegated               ErrorCode = 19<<8 | 1
	ErrUpdateNotStateful          ErrorCode = 19<<8 | 2
	ErrUnknownPLSPID              ErrorCode = 19<<8 | 3
	ErrReportNotStateful          ErrorCode = 19<<8 | 5
	ErrInitiateLimit              ErrorCode = 19<<8 | 6
	ErrCannotRevoke               ErrorCode = 19<<8 | 7
	ErrNonZeroPLSPID              ErrorCode = 19<<8 | 8
	ErrNotInitiated               ErrorCode = 19<<8 | 9
	ErrInitiateRate               ErrorCode = 19<<8 | 10
	ErrPCECCNotAdvertised         ErrorCode = 19<<8 | 16
	ErrSRv6NotAdvertised          ErrorCode = 19<<8 | 19
	ErrUnsupportedBackup          ErrorCode = 19<<8 | 20
	ErrNonEmptyPath               ErrorCode = 19<<8 | 21
	ErrInvalidColor               ErrorCode = 19<<8 | 31
	ErrInconsistentColor          ErrorCode = 19<<8 | 32
	ErrMultipathUnsupported       ErrorCode = 19<<8 | 36
	ErrInvalidOppositePath        ErrorCode = 19<<8 | 37
	ErrMultipathLoadBalancing     ErrorCode = 19<<8 | 38
	ErrCannotProcessReport        ErrorCode = 20<<8 | 1
	ErrDBVersionMismatch          ErrorCode = 20<<8 | 2
	ErrSyncBeforeTrigger          ErrorCode = 20<<8 | 3
	ErrTriggerNotAdvertised       ErrorCode = 20<<8 | 4
	ErrCannotSync                 ErrorCode = 20<<8 | 5
	ErrInvalidDBVersion           ErrorCode = 20<<8 | 6
	ErrInvalidSpeakerID           ErrorCode = 20<<8 | 7
	ErrUnsupportedSetupType       ErrorCode = 21<<8 | 1
	ErrSetupTypeMismatch          ErrorCode = 21<<8 | 2
	ErrNameInUse                  ErrorCode = 23<<8 | 1
	ErrUnexpectedSpeakerID        ErrorCode = 23<<8 | 2
	ErrUnacceptableParameters     ErrorCode = 24<<8 | 1
	ErrInternal                   ErrorCode = 24<<8 | 2
	ErrSetupFailed                ErrorCode = 24<<8 | 3
	ErrLateStartTLS               ErrorCode = 25<<8 | 1
	ErrExpectedStartTLS           ErrorCode = 25<<8 | 2
	ErrTLSRequired                ErrorCode = 25<<8 | 3
	ErrTLSUnavailable             ErrorCode = 25<<8 | 4
	ErrStartTLSWaitExpired        ErrorCode = 25<<8 | 5
	ErrUnsupportedAssociation     ErrorCode = 26<<8 | 1
	ErrAssociationFull            ErrorCode = 26<<8 | 2
	ErrTooManyAssociations        ErrorCode = 26<<8 | 3
	ErrUnknownAssociation         ErrorCode = 26<<8 | 4
	ErrAssociationConfigMismatch  ErrorCode = 26<<8 | 5
	ErrAssociationMismatch        ErrorCode = 26<<8 | 6
	ErrCannotJoinAssociation      ErrorCode = 26<<8 | 7
	ErrAssociationIDRange         ErrorCode = 26<<8 | 8
	ErrBidirectionalGroup         ErrorCode = 26<<8 | 14
	ErrBidirectionalTunnel        ErrorCode = 26<<8 | 15
	ErrBidirectionalSetupType     ErrorCode = 26<<8 | 16
	ErrBidirectionalDirection     ErrorCode = 26<<8 | 17
	ErrBidirectionalCoRouting     ErrorCode = 26<<8 | 18
	ErrBidirectionalEndpoints     ErrorCode = 26<<8 | 19
	ErrPolicyIDMismatch           ErrorCode = 26<<8 | 20
	ErrCandidatePathIDMismatch    ErrorCode = 26<<8 | 21
	ErrInvalidBinding             ErrorCode = 32<<8 | 1
	ErrBindingUnavailable         ErrorCode = 32<<8 | 2
	ErrCannotAllocateBinding      ErrorCode = 32<<8 | 3
	ErrCannotRemoveBinding        ErrorCode = 32<<8 | 4
	ErrInconsistentBinding        ErrorCode = 32<<8 | 5
)

var errorTexts = map[ErrorCode]string{
	ErrInvalidOpen:                "invalid Open, or another message in its place",
	ErrOpenWaitExpired:            "no Open received in time",
	ErrOpenUnacceptable:           "session parameters unacceptable and not negotiable",
	ErrOpenNegotiable:             "session parameters unacceptable but negotiable",
	ErrSecondOpenUnacceptable:     "second Open still unacceptable",
	ErrProposalUnacceptable:       "proposed session parameters unacceptable",
	ErrKeepWaitExpired:            "no Keepalive or PCErr received in time",
	ErrUnsupportedVersion:         "PCEP version not supported",
	ErrUnknownMessage:             "capability or message not supported",
	ErrUnknownClass:               "unknown object class",
	ErrUnknownObjectType:          "unknown object type",
	ErrUnsupportedClass:           "object class not supported",
	ErrUnsupportedObjectType:      "object type not supported",
	ErrUnsupportedParameter:       "parameter not supported",
	ErrMissingRP:                  "RP object missing",
	ErrMissingEndPoints:           "END-POINTS object missing",
	ErrMissingLSP:                 "LSP object missing",
	ErrMissingERO:                 "ERO missing",
	ErrMissingSRP:                 "SRP object missing",
	ErrMissingLSPIdentifiers:      "LSP identifiers TLV missing",
	ErrMissingDBVersion:           "LSP-DB-VERSION TLV missing",
	ErrMissingSRPolicyTLV:         "mandatory SR Policy TLV missing",
	ErrMissingSRPolicyAssociation: "SR Policy association missing",
	ErrUnknownRequest:             "unknown request ID",
	ErrSecondSession:              "a session with this peer already exists",
	ErrProcessFlag:                "P flag wrong on an object",
	ErrBadLabel:                   "bad label value",
	ErrTooManyLabels:              "more labels than the maximum SID depth",
	ErrBadLabelFormat:             "bad label format",
	ErrEROMixed:                   "ERO mixes SR-MPLS segments with other subobjects",
	ErrERONoSIDOrNAI:              "SR-ERO subobject has neither SID nor NAI",
	ErrRRONoSIDOrNAI:              "SR-RRO subobject has neither SID nor NAI",
	ErrMissingName:                "symbolic path name missing",
	ErrMSDExceedsSession:          "MSD exceeds that of the session",
	ErrRROMixed:                   "RRO mixes SR-MPLS segments with other subobjects",
	ErrMalformedObject:            "malformed object",
	ErrMissingSRCapability:        "SR-PCE-CAPABILITY sub-TLV missing",
	ErrUnsupportedNAIType:         "NAI type not supported in an SR-MPLS segment",
	ErrUnknownSID:                 "unknown SID",
	ErrUnresolvedNAI:              "NAI cannot be resolved to a SID",
	ErrNoSRGB:                     "no SRGB",
	ErrIndexBeyondSRGB:            "SID index beyond the SRGB",
	ErrNoSRLB:                     "no SRLB",
	ErrIndexBeyondSRLB:            "SID index beyond the SRLB",
	ErrInconsistentSIDs:           "route mixes labels, indexes and segments without a SID",
	ErrZeroMSD:                    "MSD must not be zero",
	ErrMissingSRv6Capability:      "SRv6-PCE-CAPABILITY sub-TLV missing",
	ErrSRv6RRONoSIDOrNAI:          "SRv6-RRO subobject has neither SID nor NAI",
	ErrSRv6RROMixed:               "RRO mixes SRv6 segments with other subobjects",
	ErrInvalidSIDStructure:        "invalid SRv6 SID structure",
	ErrConflictingPathID:          "two paths share a Path ID",
	ErrTooManySRv6SIDs:            "more SRv6 SIDs than the maximum SID depth",
	ErrUnsupportedSRv6NAIType:     "NAI type not supported in an SRv6 segment",
	ErrSRv6ERONoSIDOrNAI:          "SRv6-ERO subobject has neither SID nor NAI",
	ErrSRv6EROMixed:               "ERO mixes SRv6 segments with other subobjects",
	ErrMissingSRPolicyCapability:  "SRPOLICY-CAPABILITY TLV missing",
	ErrUnexpectedPathAttrib:       "PATH-ATTRIB object without the multipath capability",
	ErrNotDelegated:               "LSP not delegated to this PCE",
	ErrUpdateNotStateful:          "update without the stateful capability",
	ErrUnknownPLSPID:              "unknown PLSP-ID",
	ErrReportNotStateful:          "report without the stateful capability",
	ErrInitiateLimit:              "limit of PCE-initiated LSPs reached",
	ErrCannotRevoke:               "delegation of a PCE-initiated LSP cannot be revoked",
	ErrNonZeroPLSPID:              "PLSP-ID not zero in a request to create an LSP",
	ErrNotInitiated:               "LSP was not initiated by a PCE",
	ErrInitiateRate:               "limit on the rate of PCE-initiated operations reached",
	ErrPCECCNotAdvertised:         "PCECC operation without the capability",
	ErrSRv6NotAdvertised:          "SRv6 path without the capability or setup type",
	ErrUnsupportedBackup:          "backup paths not supported in this arrangement",
	ErrNonEmptyPath:               "composite candidate path with a non-empty ERO",
	ErrInvalidColor:               "invalid color",
	ErrInconsistentColor:          "inconsistent color",
	ErrMultipathUnsupported:       "multipath capability exceeded or not negotiated",
	ErrInvalidOppositePath:        "invalid opposite-direction path mapping",
	ErrMultipathLoadBalancing:     "LOAD-BALANCING and MULTIPATH-CAP in one request",
	ErrCannotProcessReport:        "PCE cannot process the report",
	ErrDBVersionMismatch:          "LSP database version mismatch",
	ErrSyncBeforeTrigger:          "synchronization before the PCE's trigger",
	ErrTriggerNotAdvertised:       "triggered synchronization without the capability",
	ErrCannotSync:                 "PCC cannot complete the synchronization",
	ErrInvalidDBVersion:           "invalid LSP database version",
	ErrInvalidSpeakerID:           "invalid speaker entity identifier",
	ErrUnsupportedSetupType:       "path setup type not supported",
	ErrSetupTypeMismatch:          "path setup types do not match",
	ErrNameInUse:                  "symbolic path name in use",
	ErrUnexpectedSpeakerID:        "speaker identity on an LSP that no PCE initiated",
	ErrUnacceptableParameters:     "unacceptable parameters for a new LSP",
	ErrInternal:                   "internal error",
	ErrSetupFailed:                "LSP setup failed",
	ErrLateStartTLS:               "StartTLS after other messages",
	ErrExpectedStartTLS:           "first message is not StartTLS, Open or PCErr",
	ErrTLSRequired:                "TLS failed, and a connection without it is not possible",
	ErrTLSUnavailable:             "TLS failed, but a connection without it is possible",
	ErrStartTLSWaitExpired:        "no StartTLS received in time",
	ErrUnsupportedAssociation:     "association type not supported",
	ErrAssociationFull:            "too many LSPs in the association",
	ErrTooManyAssociations:        "too many associations",
	ErrUnknownAssociation:         "unknown association",
	ErrAssociationConfigMismatch:  "association conflicts with the configuration",
	ErrAssociationMismatch:        "association conflicts with what was received earlier",
	ErrCannotJoinAssociation:      "cannot join the association",
	ErrAssociationIDRange:         "association ID outside the configured range",
	ErrBidirectionalGroup:         "LSP in two bidirectional associations",
	ErrBidirectionalTunnel:        "tunnel differs within a bidirectional association",
	ErrBidirectionalSetupType:     "path setup type not supported in a bidirectional association",
	ErrBidirectionalDirection:     "same direction twice in a bidirectional association",
	ErrBidirectionalCoRouting:     "co-routing differs within a bidirectional association",
	ErrBidirectionalEndpoints:     "endpoints differ within a bidirectional association",
	ErrPolicyIDMismatch:           "SR Policy identifier invalid or changed",
	ErrCandidatePathIDMismatch:    "candidate path identifier changed or not unique",
	ErrInvalidBinding:             "invalid binding SID",
	ErrBindingUnavailable:         "binding SID not available",
	ErrCannotAllocateBinding:      "cannot allocate a binding SID",
	ErrCannotRemoveBinding:        "cannot remove the binding SID",
	ErrInconsistentBinding:        "one binding SID under two binding types",
}

// errorTypeTexts describes the errors whose value has no text of its own.
var errorTypeTexts = map[uint8]string{
	1:  "session establishment failure",
	2:  "capability not supported",
	3:  "unknown object",
	4:  "object not supported",
	5:  "policy violation",
	6:  "mandatory object missing",
	7:  "synchronized request missing",
	8:  "unknown request ID",
	9:  "attempt to establish a second session",
	10: "invalid object",
	19: "invalid operation",
	20: "LSP state synchronization error",
	21: "invalid path setup type",
	23: "bad parameter value",
	24: "LSP instantiation error",
	25: "StartTLS failure",
	26: "association error",
	32: "binding SID failure",
}
