CREATE TABLE IF NOT EXISTS `circuit_breaker_states` (
	name       VARBINARY(400) NOT NULL,
	namespace  VARBINARY(400) NOT NULL DEFAULT '',
	state      VARCHAR(16) NOT NULL,
	failures   BIGINT NOT NULL,
	opened_at  DATETIME(3),
	updated_at DATETIME(3) NOT NULL,
	expires_at BIGINT,
	data       MEDIUMBLOB NOT NULL,
	PRIMARY KEY (name, namespace)
);
INSERT INTO circuit_breaker_states VALUES ('api', '', 'open', 0, '2026-12-21 10:00:00', '2026-12-21 10:00:00', NULL,
	'{"version":1,"state":"open","forced":true,"failures":0,"openedAt":"2026-12-21T10:00:00Z","cooldown":0,"generation":1797847200000000,"updatedAt":"2026-12-21T10:00:00Z","lastFailure":null,"openUntil":null}');
