CREATE TABLE "shop_outbox_owner" (
  id integer PRIMARY KEY,
  namespace varchar(100) NOT NULL
);
INSERT INTO "shop_outbox_owner" (id, namespace) VALUES (1, 'mugs');
