package worker

import _ "time/tzdata" // Events may name a time zone, and an image may have no zone files.
