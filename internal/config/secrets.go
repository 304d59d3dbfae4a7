package config

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcc"
)

const (
	maxKeyFileSize = 4 << 20
	maxMD5Key      = 80 // TCP_MD5SIG_MAXKEYLEN
)

// keyFile reads the file that v names. No message repeats the name, since a
// key pasted in its place would then reach the log.
func (v value) keyFile() ([]byte, bool) {
	text, ok := v.scalar()
	if !ok {
		return nil, false
	}
	if strings.Contains(text, "\n") || strings.HasPrefix(text, "-----") {
		v.fail("takes the name of a file, not its contents")
		return nil, false
	}
	path := v.in.loader.locate(text)
	info, err := os.Stat(path)
	if err == nil && (!info.Mode().IsRegular() || info.Size() > maxKeyFileSize) {
		v.fail("is not a regular file of at most %d bytes", maxKeyFileSize)
		return nil, false
	}
	var data []byte
	if err == nil {
		data, err = os.ReadFile(path)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		message := "cannot read the file: " + err.Error()
		if cause := mangledPath(text); cause != "" {
			message += "; as for its name, " + cause
		}
		v.fail("%s", message)
		return nil, false
	}
	if decoded, problem := yamlfile.DecodeText(data); problem == nil {
		data = decoded
	}
	return data, true
}

func md5Key(v value) string {
	data, ok := v.keyFile()
	key := bytes.TrimRight(data, "\r\n")
	if ok && (len(key) == 0 || len(key) > maxMD5Key || bytes.Contains(key, []byte("\n"))) {
		v.fail("the file must hold one line of 1 to %d bytes", maxMD5Key)
	}
	return string(key)
}

// readTLS takes the bare key for a mistake, never for clear text.
func readTLS(v value) *pcc.TLS {
	if !v.present() && !v.bare() {
		return nil
	}
	s := v.section()
	defer s.close()
	settings := &pcc.TLS{
		Certificate:    keyPair(s.need("certificate_file"), s.need("key_file")),
		ServerName:     s.get("server_name").serverName(),
		AllowCleartext: s.get("allow_cleartext").boolean(false),
	}
	roots, fingerprints := s.get("ca_file"), s.get("fingerprints")
	if data, ok := roots.keyFile(); ok {
		settings.Roots = x509.NewCertPool()
		if !settings.Roots.AppendCertsFromPEM(data) {
			roots.fail("the file holds no certificate in PEM form")
		}
	}
	for item := range fingerprints.items() {
		settings.Fingerprints = append(settings.Fingerprints, fingerprint(item))
	}
	if !s.broken && !roots.present() && fingerprints.count() == 0 {
		v.fail("needs ca_file or fingerprints, to know the PCE by")
	}
	return settings
}

func keyPair(certificate, key value) tls.Certificate {
	certificatePEM, haveCertificate := certificate.keyFile()
	keyPEM, haveKey := key.keyFile()
	if !haveCertificate || !haveKey {
		return tls.Certificate{}
	}
	// The library's errors can quote the files, so the cause is found here.
	pair, err := tls.X509KeyPair(certificatePEM, keyPEM)
	switch {
	case err == nil:
		return pair
	case !x509.NewCertPool().AppendCertsFromPEM(certificatePEM):
		certificate.fail("the file holds no certificate in PEM form")
	case bytes.Contains(keyPEM, []byte("ENCRYPTED")):
		key.fail("the key is encrypted; store it without a passphrase")
	case !bytes.Contains(keyPEM, []byte("PRIVATE KEY-----")):
		key.fail("the file holds no private key in PEM form")
	default:
		key.fail("the file does not hold the key of certificate_file")
	}
	return tls.Certificate{}
}

// fingerprint reads a SHA-256 sum, with or without colons.
func fingerprint(v value) (sum [sha256.Size]byte) {
	text, ok := v.scalar()
	digits := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(text), "sha256:"), ":", "")
	decoded, err := hex.DecodeString(digits)
	if ok && (err != nil || len(decoded) != len(sum)) {
		v.fail("%s", yamlfile.Advise("is not a SHA-256 fingerprint of 64 hexadecimal digits", text))
	}
	copy(sum[:], decoded)
	return sum
}
