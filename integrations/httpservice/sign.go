package httpservice

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// minKeyBytes is the least that Standard Webhooks allows.
const minKeyBytes = 24

func signingKeys(secrets string) (keys [][]byte, _ error) {
	for secret := range strings.FieldsSeq(strings.ReplaceAll(secrets, ",", " ")) {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
		if err != nil || len(key) < minKeyBytes {
			return nil, errors.New("SigningSecret must be whsec_ and the base64 of at least 24 bytes, as from openssl rand -base64 32")
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// plainID matches an id that is safe in a header. A full stop would make the signed text ambiguous.
var plainID = regexp.MustCompile(`^[\w:-]+$`)

// messageID returns the name of a task in each of its attempts.
func messageID(task string) string {
	if plainID.MatchString(task) {
		return task
	}
	sum := sha256.Sum256([]byte(task))
	return "msg_" + hex.EncodeToString(sum[:16])
}

// sign adds the headers of Standard Webhooks, if there is a key.
func sign(header http.Header, keys [][]byte, id string, now time.Time, body []byte) {
	if len(keys) == 0 {
		return
	}
	timestamp, signatures := strconv.FormatInt(now.Unix(), 10), make([]string, len(keys))
	for i, key := range keys {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + timestamp + "."))
		mac.Write(body)
		signatures[i] = "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
	}
	header.Set("Webhook-Id", id)
	header.Set("Webhook-Timestamp", timestamp)
	header.Set("Webhook-Signature", strings.Join(signatures, " "))
}
